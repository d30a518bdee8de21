//! `tockd check`: validates the settings, and reports what this host would allow a server to do.

mod devices;
mod findings;
mod interfaces;
mod ports;
mod service;

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};

use self::findings::Findings;
use super::flags::ServeFlags;
use crate::cli::translate::{Dialect, Disk, translate};
use crate::config::{Layers, Settings};
use crate::daemon::reloadable::Reloadable;
use crate::sys::clock;
use crate::sys::opener::Opener;
use crate::time::calendar::date_of;

const FIREWALL_WARNING: &str = "`interface` has XDP take NTP requests ahead of the firewall; \
    restrict clients with access.allow, or remove that line";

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
    #[arg(long, value_name = "FILE", conflicts_with_all = ["ServeFlags", "device", "print_config", "syntax"])]
    translate: Option<PathBuf>,
    /// Whose file is being translated [default: told from its directives]
    #[arg(long, requires = "translate")]
    dialect: Option<Dialect>,
    /// Only validate the configuration, and look at nothing on this host
    #[arg(long, conflicts_with_all = ["device", "print_config"])]
    syntax: bool,
}

impl Check {
    pub fn run(self) -> Result<()> {
        if let Some(path) = &self.translate {
            return print_translation(path, self.dialect);
        }
        let opener = Opener::default();
        let file = self.flags.file();
        let layers = self.flags.layers(&opener, file.as_deref())?;
        let settings = layers.finish()?;
        if self.syntax {
            return settings.require_usable_source();
        }
        let mut findings = Findings::default();
        match &file {
            Some(file) => findings.good(format!("{} is valid", file.display())),
            None => findings.good("there is no configuration file, and the flags are valid"),
        }
        check_files(&settings, &mut findings);
        service::check(&settings, file.as_deref(), &mut findings);
        let sources = devices::check(&settings, &self.device, &mut findings);
        ports::check(&settings, &mut findings);
        let interfaces = interfaces::check(&settings, &mut findings);

        if self.print_config {
            std::io::stderr().write_all(findings.to_string().as_bytes())?;
            print_configuration(layers, &settings, sources, interfaces)?;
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

/// Prints the settings, with the sources and interfaces that were found where they name none.
fn print_configuration(
    mut layers: Layers,
    settings: &Settings,
    sources: Vec<String>,
    interfaces: Vec<String>,
) -> Result<()> {
    if settings.source.is_empty() {
        layers.set("source", sources.into())?;
    }
    if settings.interface.is_empty() && !interfaces.is_empty() {
        layers.set("interface", interfaces.into())?;
    }
    let printed = layers.finish()?;
    let mut out = std::io::stdout();
    if !printed.interface.is_empty() {
        log::warn!("{FIREWALL_WARNING}");
        writeln!(
            out,
            "# Warning: {}.",
            FIREWALL_WARNING.replace("; ", ";\n# ")
        )?;
    }
    if printed.source.is_empty() {
        writeln!(
            out,
            "# No receiver was found. Add a source, such as \"ntp:ntp.example.net\"."
        )?;
    }
    out.write_all(layers.to_toml().as_bytes())?;
    ensure!(
        !printed.source.is_empty(),
        "no receiver was found, so the configuration has no source; add --source ntp:HOST to use a \
         server"
    );
    Ok(())
}

fn print_translation(path: &Path, dialect: Option<Dialect>) -> Result<()> {
    let translation = translate(&Disk, path, dialect)?;
    std::io::stdout().write_all(translation.text.as_bytes())?;
    if let Some(refusal) = translation.refusal {
        bail!("the translation cannot be used: {refusal}");
    }
    Ok(())
}
