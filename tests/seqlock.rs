//! Model-checks the seqlock: loom runs its source under every interleaving and reordering that it
//! models.

use loom::sync::atomic;

#[path = "../src/time/seqlock.rs"]
mod seqlock;

/// The writer publishes only pairs of equal words, so an unequal pair is a torn copy.
fn is_whole([first_word, second_word]: [u64; 2]) -> bool {
    first_word == second_word
}

#[test]
fn a_reader_sees_only_whole_values_and_never_an_older_one() {
    loom::model(|| {
        let (mut writer, mut reader) = seqlock::seqlock([0u64; 2]);
        let writer_thread = loom::thread::spawn(move || {
            writer.publish(&[1; 2]);
            writer.publish(&[2; 2]);
        });
        let earlier = *reader.latest();
        let later = *reader.latest();
        assert!(is_whole(earlier));
        assert!(is_whole(later));
        assert!(earlier <= later);
        writer_thread.join().unwrap();
        assert_eq!(reader.current(), [2; 2]);
    });
}
