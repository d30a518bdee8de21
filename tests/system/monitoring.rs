//! Metrics, as real Prometheus and promtool see them.

use std::collections::BTreeSet;
use std::io::Write;
use std::net::TcpStream;

use hdrhistogram::serialization::interval_log::IntervalLogIterator;
use serde_json::Value;

use crate::clients::query;
use crate::support::eventually;
use crate::support::host::{Host, SERVER};
use crate::support::process::{Process, Run, program};
use crate::support::server::{Server, http_get, simulator};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/monitoring");
/// These metrics need a NIC with a PTP clock, so the guest tests look for them.
const HARDWARE_METRICS: [&str; 2] = [
    "tockd_hardware_stamps",
    "tockd_missed_hardware_stamps_total",
];

fn metric_names(text: &str) -> BTreeSet<&str> {
    text.split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("tockd_") && !HARDWARE_METRICS.contains(word))
        .collect()
}

#[test]
fn prometheus_scrapes_every_metric_that_the_rules_dashboard_and_manual_name() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let [cert, key] = host.certificate(30);
    let (_receiver, receiver) = simulator(&host, "--format ubx");
    let flags = format!(
        "--source local,name=a\"b\\c --source {receiver},watch --interface eth0 \
         --set nts.cert={cert} --set nts.key={key} \
         --set clock.leap_file=/usr/share/zoneinfo/leap-seconds.list"
    );
    let server = Server::start(&host, &flags).synchronised(5);
    query(&client, SERVER).unwrap();
    let metrics = eventually("the Allan deviation is known", 20, || {
        Some(server.page("/metrics")).filter(|text| text.contains("tockd_allan"))
    });
    assert!(
        metrics.contains("\ntockd_replies_total 1\n")
            && metrics.contains("\ntockd_response_seconds_count 1\n")
    );
    host.write(
        "check",
        format!(
            "{} check metrics < {}",
            program("promtool").display(),
            host.write("metrics", &metrics)
        ),
    );
    host.run("sh check").success();
    Run::of(
        host.command("promtool test rules alerts.test.yml")
            .current_dir(FOLDER),
    )
    .success();

    let scrape = "scrape_configs: [{job_name: tockd, scrape_interval: 1s, \
                  static_configs: [{targets: ['127.0.0.1:9123']}]}]";
    host.write(
        "prometheus.yml",
        format!("{scrape}\nrule_files: ['{FOLDER}/alerts.yml']"),
    );
    let _prometheus = Process::start(host.command(
        "prometheus --config.file=prometheus.yml --storage.tsdb.path=data \
         --web.listen-address=127.0.0.1:9090",
    ));
    let stored = eventually("it is scraped", 40, || {
        let (_, names) = http_get(&host, 9090, "/api/v1/label/__name__/values")?;
        names.contains("tockd_replies_total").then_some(names)
    });
    let grafana = std::fs::read_to_string(format!("{FOLDER}/grafana.json")).unwrap();
    let alerts = std::fs::read_to_string(format!("{FOLDER}/alerts.yml")).unwrap();
    assert!(metric_names(&format!("{grafana}{alerts}")).is_subset(&metric_names(&stored)));
    for panel in serde_json::from_str::<Value>(&grafana).unwrap()["panels"]
        .as_array()
        .unwrap()
    {
        let expression = panel["targets"][0]["expr"]
            .as_str()
            .unwrap()
            .replace("$instance", ".*")
            .replace("$__rate_interval", "1m");
        Run::of(
            host.command("promtool query instant http://127.0.0.1:9090")
                .arg(expression),
        )
        .success();
    }
    let families: String = metrics
        .lines()
        .filter(|line| line.starts_with("# TYPE"))
        .collect();
    assert_eq!(
        metric_names(&families),
        metric_names(include_str!("../../docs/monitoring.md"))
    );
}

#[test]
fn slow_http_clients_disturb_neither_time_nor_health_checks() {
    on_test_hosts!();
    let (host, client) = Host::pair(1);
    let server = Server::start(&host, "--source local").synchronised(5);
    let mut slow: Vec<_> = host.within(|| {
        (0..200)
            .map(|_| TcpStream::connect("127.0.0.1:9123").unwrap())
            .collect()
    });
    for stream in &mut slow {
        // The server has already closed the connections beyond its limit.
        let _ = stream.write_all(b"GET /metr");
    }
    assert!(query(&client, SERVER).is_some());
    assert_eq!(server.health(), 200);
    let (status, _) = server.get("/nothing");
    assert_eq!(status, 404);
    let log = server.page("/latency.hlog");
    assert_eq!(
        IntervalLogIterator::new(log.as_bytes())
            .map(Result::unwrap)
            .count(),
        1
    );
}
