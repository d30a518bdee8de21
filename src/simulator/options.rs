//! The flags of `tockd-sim`.

use std::path::PathBuf;

use super::Receiver;

/// A simulated time receiver on a real pty. It prints the --source that reads it
#[derive(clap::Parser)]
#[command(name = "tockd-sim", version)]
pub struct Options {
    /// Keep a symbolic link here to the pty
    #[arg(long, value_name = "PATH")]
    pub link: Option<PathBuf>,
    /// Send pulses, WWVB edges or SOCK samples to this socket, which the server makes
    #[arg(long, value_name = "PATH")]
    pub pps: Option<PathBuf>,
    /// Print a trace for `tockd replay` at once, in place of playing in real time
    #[arg(long, conflicts_with_all = ["link", "pps"])]
    pub trace: bool,
    #[command(flatten)]
    pub receiver: Receiver,
}
