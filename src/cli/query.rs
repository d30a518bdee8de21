//! `tockd query`

use std::fmt;
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;

use crate::association::Rejection;
use crate::association::exchange::{Credentials, Exchange, RoundTrip};
use crate::client::{ClientOptions, Heard, Probe, nonce};
use crate::config::values::seconds;
use crate::protocol::ntp::reference_name;
use crate::sys::clock;
use crate::text::duration;
use crate::time::Real;
use crate::time::calendar::Second;
use crate::time::snapshot::LEAP_UNSYNCHRONISED;

/// A server needs two exchanges before it can interleave; the rest allow for a lost stamp.
const INTERLEAVED_TRIES: usize = 5;

#[derive(clap::Args)]
pub struct Query {
    #[command(flatten)]
    client: ClientOptions,
    /// How long to wait for each reply
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    timeout: f64,
}

/// Durations are in seconds.
#[derive(Serialize)]
pub struct Answer {
    server: SocketAddr,
    time: String,
    synchronised: bool,
    stratum: u8,
    reference_id: String,
    leap: u8,
    /// How far the server is ahead of this host.
    offset: f64,
    delay: f64,
    root_distance: f64,
    /// How far `offset` can be from the host's true error.
    bound: f64,
    authentication: &'static str,
    interleaved: bool,
}

impl Query {
    pub fn run(self) -> Result<()> {
        let (servers, mut credentials) = self.client.prepare()?;
        let mut result = Err(anyhow!("the name has no address"));
        for server in servers {
            result = result.or_else(|_| {
                ask(
                    server,
                    &mut credentials,
                    self.client.interleaved,
                    Duration::from_secs_f64(self.timeout),
                )
            });
        }
        let answer = result?;
        let text = if self.client.json {
            serde_json::to_string_pretty(&answer)? + "\n"
        } else {
            answer.to_string()
        };
        std::io::stdout().write_all(text.as_bytes())?;
        ensure!(
            answer.synchronised,
            "{} is not synchronised, so its time means nothing",
            answer.server
        );
        Ok(())
    }
}

pub fn ask(
    server: SocketAddr,
    credentials: &mut Credentials,
    interleave: bool,
    timeout: Duration,
) -> Result<Answer> {
    let (mut probe, mut exchange) = (Probe::connect(server)?, Exchange::default());
    let mut once = || -> Result<RoundTrip<Real>> {
        let (mut packet, mut refusal) = (Vec::new(), None);
        exchange.request(
            &mut packet,
            credentials,
            nonce()?,
            0,
            interleave,
            clock::real(),
        );
        let reply = probe.ask(&packet, timeout, |heard| match heard {
            Heard::Departure { transmit, at, .. } => {
                exchange.departed(transmit, at);
                None
            }
            Heard::Reply { packet, at, .. } => {
                Rejection::settle(exchange.reply(packet, credentials, at), &mut refusal)
            }
        });
        Ok(reply.or_else(|error| refusal.map(Err).ok_or(error))??)
    };
    let mut trip = once()?;
    for _ in 1..INTERLEAVED_TRIES {
        if interleave && !trip.is_interleaved {
            std::thread::sleep(Duration::from_millis(50));
            trip = once()?;
        }
    }
    let header = trip.header;
    Ok(Answer {
        server,
        time: Second::plain(trip.returned.plus(trip.offset()).whole_seconds()).to_string(),
        synchronised: header.leap() != LEAP_UNSYNCHRONISED && (1..16).contains(&header.stratum),
        stratum: header.stratum,
        reference_id: reference_name(header.reference_id, header.stratum),
        leap: header.leap(),
        offset: trip.offset(),
        delay: trip.delay(),
        root_distance: header.root_distance(),
        bound: header.root_distance() + trip.delay().abs() / 2.0,
        authentication: match credentials {
            Credentials::None => "none",
            Credentials::Key(_) => "key",
            Credentials::Nts(_) | Credentials::ReusedNts(_) => "nts",
        },
        interleaved: trip.is_interleaved,
    })
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "server       {}", self.server)?;
        if !self.synchronised {
            return writeln!(f, ", unsynchronised");
        }
        let leap = [
            "",
            ", a leap second is to be inserted",
            ", a leap second is to be deleted",
        ]
        .get(usize::from(self.leap));
        writeln!(
            f,
            ", stratum {}, reference {}{}",
            self.stratum,
            self.reference_id,
            leap.unwrap_or(&"")
        )?;
        writeln!(f, "time         {}", self.time)?;
        writeln!(f, "offset       {:+.9} s", self.offset)?;
        writeln!(
            f,
            "delay        {}{}",
            duration(self.delay),
            if self.interleaved {
                ", interleaved"
            } else {
                ""
            }
        )?;
        writeln!(f, "error bound  {}", duration(self.bound))?;
        if self.authentication != "none" {
            writeln!(f, "secured by   {}", self.authentication)?;
        }
        Ok(())
    }
}
