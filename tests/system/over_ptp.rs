//! NTP over PTP, with real chrony at the other end.

use crate::clients::query;
use crate::security::{CHRONY_KEYS, FAST, nts_server};
use crate::support::host::{Host, SERVER, SERVER_V6};
use crate::support::server::Server;
use crate::support::{peers, wait_until};

#[test]
fn both_chronys_get_interleaved_time_with_a_key_and_with_nts() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let keys = host.write("keys", CHRONY_KEYS);
    let flags = format!(
        "--interface eth0 --set ptp.enabled=true --set keys.file={keys} \
         --set keys.format=chrony"
    );
    let (server, cert) = nts_server(&host, &flags);
    for option in ["", "key 4 extfield F324", "nts extfield F324"] {
        let log = client.folder().join("measurements.log");
        let _ = std::fs::remove_file(&log);
        let directives = format!(
            "server {SERVER} port 319 xleave {FAST} {option}\nptpport 319\nport 0\nkeyfile {keys}\n\
             ntstrustedcerts {cert}\nlogdir {}\nlog measurements",
            client.folder().display()
        );
        let _chrony = match option {
            "" => peers::chronyd(&client, "", &directives),
            _ => peers::newer_chronyd(&client, &directives),
        };
        // chrony logs an interleaved exchange with a server as "4I".
        wait_until(option, 20, || {
            std::fs::read_to_string(&log).is_ok_and(|text| text.matches(" 4I ").count() >= 3)
        });
    }
    let with_nts = format!("{SERVER} --nts --trust {cert}");
    for arguments in [SERVER, SERVER_V6, &with_nts] {
        let answer = query(&client, &format!("{arguments} --ptp --interleaved")).unwrap();
        assert_eq!(answer["interleaved"], true);
    }
    assert_eq!(
        server.number("/traffic/features/ptp"),
        server.number("/traffic/replies")
    );
}

#[test]
fn query_falls_back_to_chronys_form_and_the_port_is_closed_by_default() {
    on_test_hosts!();
    let (host, other) = Host::pair(1);
    let _chrony = peers::chronyd(&host, "", "local stratum 3\nallow\nptpport 319");
    wait_until("chrony answers", 10, || {
        query(&other, &format!("{SERVER} --ptp")).is_some_and(|answer| answer["stratum"] == 3)
    });
    let _server = Server::start(&other, "--source local").synchronised(5);
    let refusal = other.run("tockd query --ptp 127.0.0.1").err;
    assert!(
        refusal.contains("nothing is listening on 127.0.0.1:319"),
        "{refusal}"
    );
}
