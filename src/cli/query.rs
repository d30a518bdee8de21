//! `tockd query`: asks a server for the time, and prints how far this host's clock is from it.

use std::fmt;
use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use serde::{Serialize, Serializer};

use crate::association::exchange::Exchange;
use crate::association::{Credentials, Rejection, RoundTrip};
use crate::client::{ClientOptions, Probe, ProbeEvent, nonce};
use crate::config::values::seconds;
use crate::protocol::ntp::{self, LeapIndicator, STRATUM_MAX, STRATUM_PRIMARY, reference_name};
use crate::protocol::ptp::{self, Wrapping};
use crate::sys::clock;
use crate::text::duration;
use crate::time::Real;
use crate::time::calendar::Second;

/// The most exchanges that are made to get an interleaved reply. A server needs two before it can
/// send one, and the rest allow for a transmit timestamp that it failed to save.
const MAX_INTERLEAVED_EXCHANGES: usize = 5;
/// The pause between those exchanges, in which the server collects its transmit timestamp.
const INTERLEAVED_PAUSE: Duration = Duration::from_millis(50);

#[derive(clap::Args)]
pub struct Query {
    #[command(flatten)]
    client: ClientOptions,
    /// How long to wait for each reply
    #[arg(long, value_name = "SECONDS", default_value = "2", value_parser = seconds)]
    timeout: f64,
    /// Send NTP over PTP, to port 319: in the form of RFC 10030, and then in that of chrony 4.2 to
    /// 4.8
    #[arg(long)]
    ptp: bool,
}

impl Query {
    pub fn run(self) -> Result<()> {
        let answer = self.ask_each_address()?;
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

    /// The first answer from any of the server's addresses, or else the last address's error.
    fn ask_each_address(&self) -> Result<Answer> {
        let (port, wrappings) = if self.ptp {
            (
                ptp::PORT,
                &[Some(Wrapping::STANDARD), Some(Wrapping::EXPERIMENTAL)][..],
            )
        } else {
            (ntp::PORT, &[None][..])
        };
        let (servers, mut credentials) = self.client.prepare(port)?;
        let timeout = Duration::from_secs_f64(self.timeout);
        let mut last_error = anyhow!("the name has no address");
        for mut server in servers {
            // A key exchange names only the port for NTP over UDP.
            if self.ptp && self.client.nts {
                server.set_port(ptp::PORT);
            }
            for &wrapping in wrappings {
                match ask(
                    server,
                    wrapping,
                    &mut credentials,
                    self.client.interleaved,
                    timeout,
                ) {
                    Ok(answer) => return Ok(answer),
                    Err(error) => last_error = error,
                }
            }
        }
        Err(last_error)
    }
}

/// Asks `server` for the time, waiting up to `timeout` for each reply. With `interleave` it asks
/// again until a reply is interleaved, but settles for a basic one in the end.
pub fn ask(
    server: SocketAddr,
    wrapping: Option<Wrapping>,
    credentials: &mut Credentials,
    interleave: bool,
    timeout: Duration,
) -> Result<Answer> {
    let mut probe = Probe::connect(server)?;
    probe.wrapping = wrapping;
    let mut client = Client {
        probe,
        exchange: Exchange::default(),
        credentials,
        interleave,
        timeout,
    };
    let mut trip = client.round_trip()?;
    for _ in 1..MAX_INTERLEAVED_EXCHANGES {
        if !interleave || trip.is_interleaved {
            break;
        }
        std::thread::sleep(INTERLEAVED_PAUSE);
        trip = client.round_trip()?;
    }
    Ok(Answer::new(server, &trip, credentials))
}

/// The state of a query to one address.
struct Client<'a> {
    probe: Probe,
    exchange: Exchange<Real>,
    credentials: &'a mut Credentials,
    interleave: bool,
    timeout: Duration,
}

impl Client<'_> {
    /// Sends one request, and waits for its reply.
    fn round_trip(&mut self) -> Result<RoundTrip<Real>> {
        let mut request = Vec::new();
        let poll = 0;
        self.exchange.request(
            &mut request,
            self.credentials,
            nonce()?,
            poll,
            self.interleave,
            clock::real(),
        );
        let mut ignored = None;
        let outcome = self.probe.ask(&request, self.timeout, |heard| match heard {
            ProbeEvent::Departure { transmit, at, .. } => {
                self.exchange.departed(transmit, at);
                None
            }
            ProbeEvent::Reply { packet, at, .. } => {
                let result = self.exchange.reply(packet, self.credentials, at);
                Rejection::settle(result, &mut ignored)
            }
        });
        match (outcome, ignored) {
            (Ok(result), _) => Ok(result?),
            // Why a packet was ignored tells the user more than that no good one came.
            (Err(_), Some(rejection)) => Err(rejection.into()),
            (Err(error), None) => Err(error),
        }
    }
}

/// How a reply was authenticated.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
enum Authentication {
    None,
    Key,
    Nts,
}

impl Authentication {
    fn of(credentials: &Credentials) -> Self {
        match credentials {
            Credentials::None => Self::None,
            Credentials::Key(_) => Self::Key,
            Credentials::Nts(_) | Credentials::ReusedNts(_) => Self::Nts,
        }
    }
}

/// The result of a query, whose fields are the keys of `--json`. Durations are in seconds.
#[derive(Serialize)]
pub struct Answer {
    server: SocketAddr,
    /// The server's time when its reply arrived, to the second.
    time: String,
    synchronised: bool,
    stratum: u8,
    reference_id: String,
    #[serde(serialize_with = "leap_as_number")]
    leap: LeapIndicator,
    /// How far the server is ahead of this host.
    offset: f64,
    /// The round-trip delay.
    delay: f64,
    /// The server's bound on its own error.
    root_distance: f64,
    /// How far `offset` can be from the host's true error.
    bound: f64,
    authentication: Authentication,
    /// The id of the algorithm that NTS used.
    aead: Option<u16>,
    interleaved: bool,
}

fn leap_as_number<S: Serializer>(leap: &LeapIndicator, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_u8(*leap as u8)
}

impl Answer {
    fn new(server: SocketAddr, trip: &RoundTrip<Real>, credentials: &Credentials) -> Self {
        let header = &trip.header;
        let leap = header.flags.leap();
        let server_time = trip.returned.plus(trip.offset());
        Self {
            server,
            time: Second::plain(server_time.whole_seconds()).to_string(),
            synchronised: leap != LeapIndicator::Unsynchronised
                && (STRATUM_PRIMARY..=STRATUM_MAX).contains(&header.stratum),
            stratum: header.stratum,
            reference_id: reference_name(header.reference_id, header.stratum),
            leap,
            offset: trip.offset(),
            delay: trip.delay(),
            root_distance: header.root_distance(),
            // At worst, the whole delay was in one direction (RFC 1305 appendix H).
            bound: header.root_distance() + trip.delay().abs() / 2.0,
            authentication: Authentication::of(credentials),
            aead: match credentials {
                Credentials::Nts(session) => Some(session.keys.aead().id()),
                _ => None,
            },
            interleaved: trip.is_interleaved,
        }
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "server       {}", self.server)?;
        if !self.synchronised {
            return writeln!(f, ", unsynchronised");
        }
        let leap_note = match self.leap {
            LeapIndicator::Insert => ", a leap second is to be inserted",
            LeapIndicator::Delete => ", a leap second is to be deleted",
            LeapIndicator::NoWarning | LeapIndicator::Unsynchronised => "",
        };
        write!(f, ", stratum {}", self.stratum)?;
        writeln!(f, ", reference {}{leap_note}", self.reference_id)?;
        writeln!(f, "time         {}", self.time)?;
        writeln!(f, "offset       {:+.9} s", self.offset)?;
        write!(f, "delay        {}", duration(self.delay))?;
        if self.interleaved {
            write!(f, ", interleaved")?;
        }
        writeln!(f)?;
        writeln!(f, "error bound  {}", duration(self.bound))?;
        match self.authentication {
            Authentication::None => Ok(()),
            Authentication::Key => writeln!(f, "secured by   key"),
            Authentication::Nts => writeln!(f, "secured by   nts"),
        }
    }
}
