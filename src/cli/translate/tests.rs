use std::fs;

use super::*;
use crate::config::{Layers, Settings};

/// Translates the first of these files, in each of which `DIR` stands for their folder.
fn translate_files(files: &[(&str, &str)]) -> Translation {
    let folder = tempfile::tempdir().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, text.replace("DIR", folder.path().to_str().unwrap())).unwrap();
    }
    translate(&Disk, &folder.path().join(files[0].0), None).unwrap()
}

fn translated(text: &str) -> Translation {
    translate_files(&[("old.conf", text)])
}

fn settings(translation: &Translation) -> Settings {
    assert_eq!(translation.refusal, None);
    Layers::from_file(&translation.text)
        .unwrap()
        .finish()
        .unwrap()
}

fn texts<T: ToString>(list: &[T]) -> String {
    list.iter().map(T::to_string).collect::<Vec<_>>().join(" ")
}

#[test]
fn sources_keep_their_meaning() {
    for (text, sources) in [
        (
            "pool p.example iburst maxsources 3 nts\nserver a.example prefer xleave minpoll -4",
            "ntp:p.example,pool=3,nts ntp:a.example,minpoll=0,prefer",
        ),
        (
            "refclock PPS /dev/pps0:clear lock NMEA refid PPS precision 1e-7\n\
             refclock SHM 0:perm=0666 offset 0.2 delay 0.2 refid NMEA noselect",
            "shm:0,pps=/dev/pps0,edge=falling,sentence_delay=0.2,refid=PPS",
        ),
        (
            "refclock SHM 0 offset 0.2 precision 1e-1",
            "shm:0,delay=0.2,error=0.1",
        ),
        (
            "refclock SHM 0\nrefclock PPS /dev/pps0",
            "shm:0,pps=/dev/pps0",
        ),
        (
            "server a.example\nrefclock PHC /dev/ptp0:extpps:pin=2 width 0.1 prefer",
            "ntp:a.example pps:/dev/ptp0@2,width=0.1,prefer",
        ),
        (
            "refclock PHC /dev/ptp0 poll 3 stratum 2",
            "phc:/dev/ptp0,tai=0,stratum=3",
        ),
        (
            "server a.example nts certset 1\nntstrustedcerts 1 /a.crt",
            "ntp:a.example,nts,trust=/a.crt",
        ),
        ("refclock SHM 1:perm=0666 refid PPS", "shm:1,refid=PPS"),
        (
            "pool a.example\nserver b.example nts\nauthselectmode require",
            "ntp:a.example,pool=4,watch ntp:b.example,nts",
        ),
        (
            "server a.example minpoll 8 maxpoll 6\nmakestep 1 3",
            "ntp:a.example,minpoll=8,maxpoll=8",
        ),
        (
            "refclock SHM 0 noselect\nrefclock SHM 2\nrefclock PPS /dev/pps0 lock SHM1",
            "shm:2,pps=/dev/pps0 shm:0,watch",
        ),
        (
            "refclock SHM 0 refid A\nrefclock PPS /dev/pps0 lock A noselect",
            "pps:/dev/pps0,watch shm:0,refid=A",
        ),
        ("local stratum 8", "local,stratum=8"),
        (
            "server -4 a.example\nrestrict default",
            "ntp:a.example,ipv4",
        ),
        (
            "server 127.127.20.0 mode 16\nfudge 127.127.20.0 flag1 1 time2 0.4 refid GPS",
            "gps:/dev/gps0,pps=/dev/gpspps0,sentence_delay=0.4,refid=GPS",
        ),
        (
            "refclock shm unit 2 prefer time1 0.1\nrefclock pps unit 1 flag2 1",
            "shm:2,pps=/dev/pps1,edge=falling,sentence_delay=0.1",
        ),
    ] {
        let translation = translated(text);
        assert_eq!(texts(&settings(&translation).source), sources, "{text}");
        assert!(
            !translation.text.contains("These change"),
            "{}",
            translation.text
        );
    }
}

#[test]
fn a_fallback_clock_and_extra_authorities_keep_what_was_there() {
    let settings = settings(&translated(
        "server a.example\nlocal stratum 9\nntstrustedcerts /a",
    ));
    assert!(settings.clock.steer_host && settings.nts.trust.is_none());
    assert_eq!(
        (settings.orphan.stratum, settings.nts.extra_trust.len()),
        (Some(9), 1)
    );
}

#[test]
fn nobody_is_served_whom_the_original_did_not_serve() {
    for (rules, allowed, denied) in [
        ("makestep 1 3", "", "0.0.0.0/0 ::/0"),
        ("server 127.127.1.0", "", "0.0.0.0/0 ::/0"),
        ("allow\nport 0", "", "0.0.0.0/0 ::/0"),
        (
            "allow 192.168\nallow 10.4/14",
            "10.4.0.0/14 192.168.0.0/16",
            "",
        ),
        (
            "allow 10/8\ndeny all\nallow ::1",
            "::1/128",
            "0.0.0.0/0 ::/0",
        ),
        ("deny 10.1/16\nallow 10.0/15", "10.0.0.0/15", ""),
        ("restrict default nomodify", "", ""),
        (
            "restrict -4 default ignore\nrestrict 10.1.0.0 mask 255.255.0.0\nrestrict ::/1 notrust",
            "10.1.0.0/16 ::/0",
            "0.0.0.0/0 ::/1",
        ),
    ] {
        let access = settings(&translated(&format!("server a.example\n{rules}"))).access;
        assert_eq!(
            (&*texts(&access.allow), &*texts(&access.deny)),
            (allowed, denied),
            "{rules}"
        );
    }
    let text = "server a.example\ninterface ignore wildcard\ninterface listen 192.0.2.1";
    let listen = settings(&translated(text)).listen;
    assert_eq!(texts(&listen), "127.0.0.1:123 [::1]:123 192.0.2.1:123");
}

#[test]
fn what_cannot_be_kept_narrow_or_has_no_source_is_refused() {
    for text in [
        "server a.example\nallow\nbinddevice eth0",
        "server a.example\nallow\ndeny bad.example",
        "server a.example\nallow\ninclude DIR/absent.conf",
        "server a.example\nallow\ninclude DIR/old.conf",
        "server a.example nts\nnosystemcert",
        "server a.example\ninterface listen eth0",
        "server a.example\nrestrict bad.example ignore",
    ] {
        let translation = translated(text);
        let settings = Layers::from_file(&translation.text)
            .unwrap()
            .finish()
            .unwrap();
        assert!(translation.refusal.is_some(), "{text}");
        assert_eq!(texts(&settings.access.deny), "0.0.0.0/0 ::/0");
    }
    for text in [
        "allow",
        "server 127.127.8.0\nserver 127.127.1.0",
        "refclock SHM 0 noselect\nlocal",
        "refclock SHM 0 noselect",
        "refclock PPS /dev/pps0",
    ] {
        assert!(translated(text).refusal.is_some(), "{text}");
    }
}

#[test]
fn nothing_is_opened_or_left_plain_that_was_not() {
    let of = |text: &str| settings(&translated(&format!("server a.example\n{text}")));
    assert_eq!(of("nts cert /c key /k").nts.cert, None);
    assert_eq!(of("nts enable cert /c key /k\nnts disable").nts.cert, None);
    assert!(of("nts cert /c key /k\nnts enable").nts.cert.is_some());
    assert_eq!(texts(&of("port 0\nallow").listen), "127.0.0.1:123");
    let deleted = of("restrict default ignore\nrestrict 10.0.0.0/8\ndelrestrict 10.0.0.0/8");
    assert!(deleted.access.allow.is_empty());
    assert_eq!(
        texts(&of("server a.example nts").source),
        "ntp:a.example,nts"
    );
    let over_ptp = of("server b.example port 319\nptpport 319");
    assert_eq!(texts(&over_ptp.source), "ntp:a.example ntp:b.example");
    let misnamed = translate_files(&[("ntp-servers.conf", "server a.example")]);
    assert_eq!(texts(&settings(&misnamed).access.deny), "0.0.0.0/0 ::/0");
}

#[test]
fn a_comment_in_latin_1_is_skipped_and_a_binary_file_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("chrony.conf");
    fs::write(&path, b"# Z\xfcrich\rserver a.example # \xe9t\xe9\r").unwrap();
    let translation = translate(&Disk, &path, None).unwrap();
    assert_eq!(texts(&settings(&translation).source), "ntp:a.example");

    fs::write(&path, b"server a.example\n\0\xfc").unwrap();
    let error = translate(&Disk, &path, None).err().unwrap();
    assert!(format!("{error:#}").contains("chrony.conf: line 2: the text is not UTF-8"));
}

#[test]
fn only_authenticated_servers_are_followed_where_chrony_requires_that() {
    let text = "authselectmode require\nkeyfile DIR/keys\nserver a.example prefer\n\
                server b.example nts prefer\nserver c.example key 1\nserver d.example noselect";
    let translation = translate_files(&[("chrony.conf", text), ("keys", "1 MD5 secret")]);
    assert_eq!(
        texts(&settings(&translation).source),
        "ntp:a.example,watch ntp:b.example,nts,prefer ntp:c.example,key=1 ntp:d.example,watch"
    );
}

#[test]
fn included_files_are_read_in_order_and_losses_come_first() {
    let translation = translate_files(&[
        (
            "chrony.conf",
            "logdir /x\nconfdir DIR/a DIR/b\nsourcedir DIR/s\nkeyfile DIR/keys",
        ),
        ("a/2.conf", "deny all\nsmoothtime 400 0.01"),
        ("b/1.conf", "allow\nserver b.example"),
        ("b/2.conf", "server hidden.example"),
        ("s/x.sources", "allow\nserver c.example"),
        ("keys", "# none"),
    ]);
    let settings = settings(&translation);
    assert_eq!(texts(&settings.source), "ntp:b.example ntp:c.example");
    assert!(settings.access.allow.is_empty() && settings.keys.file.is_none());
    let place = |text| translation.text.find(text).unwrap();
    assert!(
        place("of chrony") < place("2.conf, line 2") && place("smoothtime") < place("logdir /x")
    );
}
