//! The seqlock's own source, run by loom under every interleaving and reordering that it models.

use loom::sync::atomic;

#[path = "../src/time/seqlock.rs"]
mod seqlock;

#[test]
fn a_reader_sees_only_whole_values_and_never_an_older_one() {
    loom::model(|| {
        let (mut writer, mut reader) = seqlock::seqlock([0u64; 2]);
        let thread =
            loom::thread::spawn(move || (1..=2).for_each(|value| writer.publish(&[value; 2])));
        let (first, second) = (*reader.latest(), *reader.latest());
        assert!(first[0] == first[1] && second[0] == second[1] && first <= second);
        thread.join().unwrap();
        assert_eq!(reader.current(), [2; 2]);
    });
}
