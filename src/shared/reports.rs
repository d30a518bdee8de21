//! The timekeeper's latest report, and the fuller one that the monitor and `ntpq` show.

use std::sync::Arc;

use arc_swap::ArcSwap;

use super::drivers::DriverStatuses;
use super::served_clock::ServedClock;
use crate::timekeeper::report::{Report, SourceReport};

/// The report that the timekeeper publishes after each of its steps.
pub type SharedReport = Arc<ArcSwap<Report>>;

#[derive(Clone)]
pub struct Reporter {
    pub timekeeper: SharedReport,
    pub drivers: DriverStatuses,
    pub clock: ServedClock,
}

impl Reporter {
    /// The timekeeper's report, with what the drivers know laid over it.
    pub fn report(&self) -> Report {
        let mut report = Report::clone(&self.timekeeper.load());
        for (source, driver) in report.sources.iter_mut().zip(self.drivers.lock().iter()) {
            source.address = driver.address.map(|address| address.to_string());
            source.reach = driver.reach.unwrap_or(source.reach);
            if let Some(last) = &mut source.last
                && let Some(reference) = &driver.reference
            {
                last.reference_id = reference.clone();
            }
            source.pulse_edges = driver.pulse_edges.map(Into::into);
            let driver_problem = driver.fault().or(driver.problem.as_ref());
            source.problem = driver_problem.cloned().or(source.problem.take());
            let is_silent = source.failing && !driver.is_following_us && source.spec.is_some();
            source.failing = is_silent || driver.fault().is_some();
        }
        excuse_spare_pool_members(&mut report.sources);
        // The report is renewed only while the timekeeper runs, whereas the snapshot expires.
        report.clock.synchronised &= self.clock.reading().is_synchronised();
        report
    }
}

/// A pool's size is a ceiling. A member that has no address of its own is not failing while another
/// has one.
fn excuse_spare_pool_members(sources: &mut [SourceReport]) {
    let found = sources.iter().filter(|source| source.address.is_some());
    let with_address: Vec<_> = found.map(|source| source.spec.clone()).collect();
    for source in sources {
        source.failing &= source.address.is_some() || !with_address.contains(&source.spec);
    }
}
