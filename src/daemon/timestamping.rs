//! Finds each card's clock and switches its stamps on.

use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};

use crate::config::{Hardware, Settings};
use crate::host::logging::WarnOnce;
use crate::live::CardClock;
use crate::sources::phc::{self, Phc};
use crate::sys::nic::Nic;
use crate::sys::opener::{Access, Opener};
use crate::workers::Interface;

/// The cards that are to stamp, each with its clock's device if it has one.
pub fn find(settings: &Settings) -> Result<Vec<(Nic, Option<PathBuf>)>> {
    let with_clock = |nic: Nic| {
        let clock = settings
            .timestamps
            .phc
            .clone()
            .or_else(|| nic.clock_device());
        (nic, clock)
    };
    settings
        .stamped_interfaces()
        .iter()
        .map(|name| Nic::find(name).map(with_clock))
        .collect()
}

/// Must follow the attaching of XDP, which resets some cards.
pub fn enable(
    settings: &Settings,
    opener: &Opener,
    interfaces: &[Interface],
    clocks: &mut Vec<Phc>,
) -> Result<Vec<CardClock>> {
    let (mut cards, is_required) = (
        Vec::new(),
        settings.timestamps.hardware == Hardware::Required,
    );
    for (nic, path) in find(settings)? {
        let is_hidden_from_xdp = interfaces
            .iter()
            .any(|interface| interface.nic.index == nic.index && !interface.reads_stamps);
        let prepare = || {
            let path = path.context("the card has no PTP clock")?;
            phc::open(opener, &path, Access::Read)?;
            // A clock named by hand may stamp for a device in front of it, which has no such switch.
            nic.stamp_all_packets()
                .or_else(|error| match settings.timestamps.phc {
                    Some(_) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(()),
                    _ => Err(anyhow!("the card will not stamp every packet ({error})")),
                })?;
            if is_hidden_from_xdp {
                let cause = "XDP cannot read stamps on this kernel or in generic mode";
                anyhow::ensure!(!is_required, cause);
                log::warn!(
                    "{}: {cause}; for hardware stamps, move it from interface to timestamps.interface",
                    nic.name
                );
            }
            Ok(path)
        };
        match prepare() {
            Ok(path) => {
                log::info!(
                    "{}: asked for hardware stamps, by {}",
                    nic.name,
                    path.display()
                );
                cards.push(CardClock {
                    map: phc::entry(clocks, &path).map.clone(),
                    nic,
                });
            }
            Err(error) if is_required => {
                return Err(anyhow!(
                    "{}: {error:#}; set timestamps.hardware = \"auto\" to do without",
                    nic.name
                ));
            }
            Err(error) if settings.timestamps.phc.is_some() => {
                return Err(error.context("timestamps.phc"));
            }
            Err(error) => log::info!("{}: using software stamps, since {error:#}", nic.name),
        }
    }
    Ok(cards)
}

/// Asks again after a change of link, which resets some cards, or when another program has narrowed the filter.
pub fn renew(cards: &[CardClock], has_link_changed: bool, warning: &mut WarnOnce) {
    let mut due = cards.iter().map(|card| &card.nic).filter(|nic| {
        nic.clock_device().is_some() && (has_link_changed || nic.has_narrow_filter())
    });
    warning.note(
        "cannot renew hardware stamping",
        due.try_for_each(|nic| nic.stamp_all_packets().with_context(|| nic.name.clone())),
    );
}
