//! `tockd serve`: runs the server in the foreground.

use anyhow::Result;

use super::flags::ServeFlags;
use crate::daemon::Daemon;
use crate::sys::opener::Opener;

pub fn run(flags: ServeFlags) -> Result<()> {
    let file = flags.file();
    let settings = flags.settings(&Opener::default(), file.as_deref())?;
    let reload_file = file.clone();
    let reread_settings = move |opener: &Opener| flags.settings(opener, reload_file.as_deref());
    let daemon = Daemon::open(settings, file, Box::new(reread_settings))?;
    daemon.run(Vec::new())
}
