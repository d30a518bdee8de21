//! A NIC's fixed latency, given once for every NIC or in a table by interface.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use serde::de::{Deserializer, Error as _};
use serde::{Deserialize, Serialize};

use super::values::signed_seconds;

/// No NIC takes as long as this, in seconds, so a larger value has the wrong unit.
const MAX_LATENCY: f64 = 100e-6;

/// The values are in seconds. One is negative where the driver already corrects by too much.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum NicLatency {
    All(f64),
    ByInterface(BTreeMap<String, f64>),
}

impl NicLatency {
    pub fn nanos(&self, interface: &str) -> i64 {
        let seconds = match self {
            Self::All(seconds) => *seconds,
            Self::ByInterface(table) => table.get(interface).copied().unwrap_or(0.0),
        };
        (seconds * 1e9).round() as i64
    }

    pub fn named_interfaces(&self) -> Vec<&String> {
        match self {
            Self::All(_) => Vec::new(),
            Self::ByInterface(table) => table.keys().collect(),
        }
    }

    fn parse(value: toml::Value) -> Result<Self> {
        let toml::Value::Table(table) = value else {
            return Ok(Self::All(parse_latency(&value)?));
        };
        let mut by_interface = BTreeMap::new();
        for (interface, value) in table {
            by_interface.insert(interface, parse_latency(&value)?);
        }
        Ok(Self::ByInterface(by_interface))
    }
}

fn parse_latency(value: &toml::Value) -> Result<f64> {
    let text = value.as_str().map_or_else(|| value.to_string(), Into::into);
    let seconds = signed_seconds(text.trim())?;
    ensure!(
        seconds.abs() <= MAX_LATENCY,
        "`{text}` is over 100 us, which is no NIC's latency; give its unit, as in 450ns"
    );
    Ok(seconds)
}

impl<'de> Deserialize<'de> for NicLatency {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(toml::Value::deserialize(deserializer)?)
            .map_err(|error| D::Error::custom(format!("{error:#}")))
    }
}

#[cfg(test)]
mod tests {
    use crate::config::Layers;

    fn receive_latencies(value: &str) -> Result<[i64; 2], String> {
        let mut layers = Layers::from_file("interface = ['eth0', 'eth1']").unwrap();
        let settings = layers
            .assign(&format!("timestamps.receive_latency={value}"))
            .and_then(|()| layers.finish())
            .map_err(|error| error.to_string())?;
        Ok(["eth0", "eth1"].map(|name| settings.timestamps.receive_latency.nanos(name)))
    }

    #[test]
    fn a_latency_is_for_every_nic_or_for_those_named() {
        assert_eq!(receive_latencies("448ns"), Ok([448, 448]));
        assert_eq!(receive_latencies("-1.5e-6"), Ok([-1500, -1500]));
        assert_eq!(receive_latencies("{ eth1 = '2us' }"), Ok([0, 2000]));
        assert!(
            receive_latencies("448")
                .unwrap_err()
                .contains("give its unit")
        );
        assert!(
            receive_latencies("{ eth9 = '2us' }")
                .unwrap_err()
                .contains("eth9")
        );
    }
}
