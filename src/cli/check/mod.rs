//! `tockd check`: validates the settings, and reports what this host would allow a server to do.

mod devices;
mod findings;
mod interfaces;
mod ports;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use self::findings::Findings;
use super::flags::ServeFlags;
use crate::cli::translate::translate;
use crate::config::Settings;
use crate::daemon::reloadable::Reloadable;
use crate::host::files;
use crate::sys::clock;
use crate::sys::opener::Opener;
use crate::text::printable;
use crate::time::calendar::date_of;

#[derive(clap::Args)]
pub struct Check {
    #[command(flatten)]
    flags: ServeFlags,
    /// Listen for a receiver on this serial port, in place of searching them all; repeatable
    #[arg(long, value_name = "TTY")]
    device: Vec<PathBuf>,
    /// Print a configuration for what was found, and the findings on standard error
    #[arg(long)]
    print_config: bool,
    /// Print a configuration that does what this chrony.conf or ntp.conf does
    #[arg(long, value_name = "FILE", exclusive = true)]
    translate: Option<PathBuf>,
}

impl Check {
    pub fn run(self) -> Result<()> {
        if let Some(path) = &self.translate {
            return print_translation(path);
        }
        let opener = Opener::default();
        let file = self.flags.file();
        let mut layers = self.flags.layers(&opener, file.as_deref())?;
        let settings = layers.finish()?;
        let mut findings = Findings::default();
        match file {
            Some(file) => findings.good(format!("{} is valid", file.display())),
            None => findings.good("there is no configuration file, and the flags are valid"),
        }
        check_files(&settings, &mut findings);
        let sources = devices::check(&settings, &self.device, &mut findings);
        ports::check(&settings, &mut findings);
        let interfaces = interfaces::check(&settings, &mut findings);

        if self.print_config {
            std::io::stderr().write_all(findings.to_string().as_bytes())?;
            if settings.source.is_empty() && !sources.is_empty() {
                layers.set("source", sources.into())?;
            }
            if settings.interface.is_empty() && !interfaces.is_empty() {
                layers.set("interface", interfaces.into())?;
            }
            ensure!(
                !layers.finish()?.source.is_empty(),
                "no receiver was found, so there is no configuration to print; add \
                 --source ntp:HOST to use a server"
            );
            std::io::stdout().write_all(layers.to_toml().as_bytes())?;
        } else {
            std::io::stdout().write_all(findings.to_string().as_bytes())?;
        }
        ensure!(
            !findings.has_problems(),
            "the server would not start until each problem above is mended"
        );
        Ok(())
    }
}

fn check_files(settings: &Settings, findings: &mut Findings) {
    let Some(reloadable) =
        findings.value_or_problem(Reloadable::load(&Opener::default(), settings, None))
    else {
        return;
    };
    if let Some(certificate) = &reloadable.certificate {
        check_expiry("NTS certificate", certificate.expires, "renew it", findings);
    }
    match reloadable.leap_table {
        Some(table) => {
            let remedy = "update tzdata, or set clock.leap_file to a newer one";
            check_expiry("leap file", table.expires, remedy, findings);
        }
        None => findings.note(
            "there is no leap file, so only the sources can warn of a leap second; install tzdata",
        ),
    }
    if settings.keys.file.is_some() {
        findings.good(format!("keys in use: {}", reloadable.policy.keys.len()));
    }
}

fn check_expiry(what: &str, expires: i64, remedy: &str, findings: &mut Findings) {
    let date = date_of(expires);
    if expires > clock::real().whole_seconds() {
        findings.good(format!("the {what} is good until {date}"));
    } else {
        findings.note(format!("the {what} expired on {date}; {remedy}"));
    }
}

fn print_translation(path: &Path) -> Result<()> {
    let translation = files::parse(&Opener::default(), path, translate)?;
    let mut out = std::io::stdout();
    for remark in &translation.remarks {
        writeln!(out, "# {}", printable(remark))?;
    }
    Ok(write!(out, "{}", translation.toml)?)
}
