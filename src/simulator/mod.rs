//! `tockd-sim`: a simulated receiver. Its time is made up, and must never be served as real.

pub mod encode;
mod options;
mod player;
mod receiver;

use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
pub use options::Options;
pub use player::Player;
pub use receiver::Receiver;
#[cfg(test)]
pub use receiver::{Format, Signal};

use crate::sys::clock;

pub fn run(options: Options) -> Result<()> {
    let receiver = options.receiver;
    receiver.validate(options.pps.is_some() || options.trace)?;
    if options.trace {
        let seconds = receiver
            .duration
            .context("a trace needs an end; add --duration")?;
        let mut out = BufWriter::new(std::io::stdout().lock());
        receiver.trace(clock::real(), seconds as i64, |line| {
            writeln!(out, "{line}")
        })?;
        return Ok(out.flush()?);
    }
    let mut player = Player::new(receiver, options.pps)?;
    if let Some(link) = &options.link {
        player.link_tty(link)?;
    }
    writeln!(std::io::stdout(), "{}", player.source())?;
    player.play()
}
