//! `tockd-load`: a packet generator for any NTP server, which checks every reply.

mod closed_loop;
mod link;
mod open_loop;
mod options;
mod prepared;
mod report;
mod score;
mod transport;
mod xdp_transport;

use std::io::Write;
use std::net::SocketAddr;

use anyhow::{Context, Result, ensure};
pub use options::Options;

use self::link::Link;
use self::score::Score;
use crate::association::Credentials;
use crate::host::addresses;
use crate::protocol::ntp;
use crate::stats::histogram::interval_log;

pub fn run(options: &Options) -> Result<()> {
    options.validate()?;
    for path in [&options.report, &options.histogram_log]
        .into_iter()
        .flatten()
    {
        crate::host::files::require_writable(path)?;
    }
    let local = addresses::local()?;
    // The server is checked before the key exchange, and again after it, since the key exchange may
    // name another server.
    options.permit(
        addresses::resolve(&options.client.server, 0)?[0].ip(),
        &local,
    )?;
    let (servers, credentials) = options.client.prepare(ntp::PORT)?;
    let server: SocketAddr = servers[0];
    options.permit(server.ip(), &local)?;
    let credentials = match credentials {
        Credentials::Nts(session) => Credentials::ReusedNts(session),
        other => other,
    };

    let link = options
        .interface
        .as_ref()
        .map(|name| Link::discover(name, server))
        .transpose()?;
    let mut score = Score::new(server, options.duration);
    match (link, options.closed_loop) {
        (Some(link), Some(in_flight)) => {
            closed_loop::run(options, &link, credentials, in_flight, &mut score)?
        }
        (Some(link), None) => open_loop::run(
            options,
            &mut xdp_transport::XdpTransport::open(link, options.zero_copy)?,
            credentials,
            &mut score,
        )?,
        (None, _) => open_loop::run(
            options,
            &mut transport::Socket::open(server, options)?,
            credentials,
            &mut score,
        )?,
    }

    let result = score.finish();
    let text = if options.client.json {
        serde_json::to_string_pretty(&result)? + "\n"
    } else {
        result.to_string()
    };
    std::io::stdout().write_all(text.as_bytes())?;
    let save = |path: &std::path::Path, bytes: Vec<u8>| {
        std::fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
    };
    if let Some(path) = &options.report {
        save(path, report::page(&result)?.into())?;
    }
    if let Some(path) = &options.histogram_log {
        save(path, interval_log(score.intervals())?)?;
    }
    ensure!(
        result.counts.replies > 0,
        "no valid reply came from {server}; check that it is running and synchronised, and \
         routes to --from"
    );
    Ok(())
}
