//! The alarms for sources that fail and for receivers in poor health.

use crate::alarm::{Alarm, AlarmKind};
use crate::shared::drivers::DriverStatus;
use crate::timekeeper::report::SourceReport;

fn failure(source: &SourceReport) -> Option<String> {
    let problem = source.problem.as_deref().unwrap_or("it gives no samples");
    source
        .failing
        .then(|| format!("{}: {problem}", source.name))
}

pub fn alarms(sources: &[SourceReport]) -> Vec<Alarm> {
    let mut alarms = Vec::new();
    for source in sources {
        if let Some(text) = failure(source) {
            let kind = AlarmKind::Source;
            alarms.push(Alarm { kind, text });
        }
        for fault in source.receiver.iter().flat_map(|health| health.faults()) {
            alarms.push(Alarm {
                kind: AlarmKind::Receiver,
                text: format!("{}: {fault}", source.name),
            });
        }
    }
    alarms
}

/// Gives each failure of a source one line in the log, however its symptoms change.
#[derive(Default)]
pub struct FailureLog {
    was_failing: Vec<bool>,
}

impl FailureLog {
    /// Returns the failures that have begun since the last call. It leaves out those that a driver
    /// has logged.
    pub fn new_failures(
        &mut self,
        sources: &[SourceReport],
        drivers: &[DriverStatus],
    ) -> Vec<String> {
        self.was_failing.resize(sources.len(), false);
        let mut failures = Vec::new();
        for (index, (source, driver)) in sources.iter().zip(drivers).enumerate() {
            let was_failing = std::mem::replace(&mut self.was_failing[index], source.failing);
            let is_logged = driver.fault().is_some()
                || (source.problem.is_some() && source.problem == driver.logged_problem);
            if !was_failing && !is_logged {
                failures.extend(failure(source));
            }
        }
        failures
    }
}
