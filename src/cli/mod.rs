//! The entry points of the three programs, and the commands of `tockd`, one file to a command.

mod check;
mod clients;
mod decode;
mod demo;
mod flags;
mod manual;
mod monitor_flags;
mod query;
mod replay;
mod serve;
mod status;
pub(crate) mod translate;

use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser};

use crate::host::logging;
use crate::{load, simulator};

/// A stratum-1 NTP server that answers through AF_XDP
#[derive(Parser)]
#[command(name = "tockd", version)]
enum Command {
    /// Run the server with a simulated receiver, on loopback, with no root or hardware
    Demo(demo::Demo),
    /// Run the server in the foreground
    Serve(flags::ServeFlags),
    /// Ask any NTP server for its offset, delay and error bound
    Query(query::Query),
    /// Show the running server's sources, clock and traffic
    Status(status::ShowStatus),
    /// Show the running server's heaviest senders
    Clients(clients::ShowClients),
    /// Validate the configuration, and say what this host's cards, kernel and devices allow
    Check(check::Check),
    /// Print the distinct valid UTC seconds in a receiver's capture
    Decode(decode::Decode),
    /// Run a recorded trace through the timekeeper
    Replay(replay::Replay),
    /// Write man pages and shell completions, for packaging
    #[command(hide = true)]
    Manual(manual::Manual),
}

pub fn tockd() -> ExitCode {
    run(|command| match command {
        Command::Demo(demo) => demo.run(),
        Command::Serve(flags) => serve::run(flags),
        Command::Query(query) => query.run(),
        Command::Status(status) => status.run(),
        Command::Clients(clients) => clients.run(),
        Command::Check(check) => check.run(),
        Command::Decode(decode) => decode.run(),
        Command::Replay(replay) => replay.run(),
        Command::Manual(manual) => manual.write([
            Command::command(),
            load::Options::command(),
            simulator::Options::command(),
        ]),
    })
}

pub fn tockd_load() -> ExitCode {
    run(|options| load::run(&options))
}

pub fn tockd_sim() -> ExitCode {
    run(simulator::run)
}

/// Parses the command line, runs `work`, and turns its result into a message and an exit code.
fn run<Arguments: Parser>(work: impl FnOnce(Arguments) -> Result<()>) -> ExitCode {
    logging::start();
    abort_on_panic();
    match work(Arguments::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_output(&error) => ExitCode::SUCCESS,
        Err(error) => {
            log::error!("{error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Makes a panic on any thread end the process, so that the other threads do not go on serving.
fn abort_on_panic() {
    let report_panic = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report_panic(panic);
        std::process::abort();
    }));
}

/// Whether `error` only means that the reader of our output has seen enough, as with `| head`. A
/// broken pipe that has been given context came from somewhere else, and is a real failure.
fn is_closed_output(error: &anyhow::Error) -> bool {
    let is_broken_pipe = error
        .downcast_ref::<std::io::Error>()
        .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe);
    is_broken_pipe && error.chain().count() == 1
}
