//! `tockd-sim`: a simulated receiver. Its time is made up, and must never be served as real.

pub mod encode;
mod options;
mod player;
mod receiver;
mod signals;
mod sky;
mod trace;

use std::io::{BufWriter, Write};

use anyhow::{Context, Result};
pub use options::Options;
pub use player::Player;
#[cfg(test)]
pub use receiver::Format;
pub use receiver::Receiver;
#[cfg(test)]
pub use signals::Signal;

use crate::sys::clock;

/// Runs `tockd-sim`: prints a trace, or else plays the receiver in real time.
pub fn run(options: Options) -> Result<()> {
    let receiver = options.receiver;
    receiver.validate(options.pps.is_some() || options.trace)?;
    if options.trace {
        let seconds = receiver
            .duration
            .context("a trace needs an end; add --duration")?;
        let mut out = BufWriter::new(std::io::stdout().lock());
        trace::write(&receiver, clock::real(), seconds as i64, &mut out)?;
        return Ok(out.flush()?);
    }
    let mut player = Player::new(receiver, options.pps)?;
    if let Some(link) = &options.link {
        player.link_tty(link)?;
    }
    writeln!(std::io::stdout(), "{}", player.source())?;
    player.play()
}
