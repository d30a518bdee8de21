//! `tockd serve`

use anyhow::Result;

use super::flags::ServeFlags;
use crate::daemon::Daemon;
use crate::sys::opener::Opener;

pub fn run(flags: ServeFlags) -> Result<()> {
    let file = flags.file();
    let settings = flags.settings(&Opener::default(), file.as_deref())?;
    Daemon::open(
        settings,
        file.clone(),
        Box::new(move |opener| flags.settings(opener, file.as_deref())),
    )?
    .run(Vec::new())
}
