//! The dashboard in real Chromium, and its twin in the terminal.

use crate::support::host::{CROWD, Host, SERVER};
use crate::support::process::Process;
use crate::support::server::{Server, simulator};
use crate::support::wait_until;

const HOSTILE: &str = "<img/src=x/onerror=document.body.remove()>\u{202e}";

#[test]
fn the_page_draws_itself_and_a_hostile_name_stays_text() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let (_receiver, receiver) = simulator(&host, "--format ubx");
    let server = Server::start(
        &host,
        &format!("--source local,name={HOSTILE} --source {receiver},watch --interface eth0"),
    )
    .synchronised(5);
    let _load = Process::start(client.command(&format!(
        "tockd-load {SERVER} --rate 200 --duration 40 --from {CROWD}"
    )));
    wait_until("there is something to draw", 20, || {
        server
            .number_if_present("/clock/allan_deviation/0/0")
            .is_some_and(|interval| interval > 0.0)
    });

    // Chromium's sandbox does not run as root.
    let page = host.run(
        "timeout 120 chromium --headless --no-sandbox --disable-gpu --disable-quic \
         --no-first-run --disable-background-networking --disable-component-update \
         --disable-sync --user-data-dir=profile \
         --virtual-time-budget=1500 --dump-dom http://127.0.0.1:9123/",
    );
    let page = page.success();
    let body = page.split("<body").nth(1).unwrap();
    assert!(
        body.contains("Locked to &lt;img/src=x") && !body.contains("<img"),
        "{body}"
    );
    assert!(
        body.matches("<svg").count() == 9
            && body.matches("class=\"satellite").count() == 10
            && body.contains("<td class=\"\">10.")
            && !body.contains("NaN")
            && body.contains("AF_XDP in copy mode"),
        "{body}"
    );

    let watch = Process::start(host.command("tockd status --watch"));
    wait_until("it is shown twice", 10, || {
        watch.log().matches("Locked to <img").count() >= 2
    });
    assert!(
        watch.log().contains("  #") && !(watch.log() + &server.process.log()).contains('\u{202e}')
    );
}
