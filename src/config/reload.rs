//! Which settings a running server can take on.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Settings;
use super::source::{AssociationMode, Source};

impl Settings {
    /// These settings, with every key that needs no restart taken from `new`.
    pub fn with_reloadable_parts_of(&self, new: &Self) -> Self {
        let mut next = Self {
            access: new.access.clone(),
            limit: new.limit.clone(),
            drain: new.drain,
            ..self.clone()
        };
        // Peer keys and the certificate decide what is opened at the start, so they can be changed
        // but not switched on or off.
        if new.keys.peers.is_empty() == self.keys.peers.is_empty() {
            next.keys.peers = new.keys.peers.clone();
        }
        if new.nts.cert.is_some() == self.nts.cert.is_some() {
            next.nts.cert = new.nts.cert.clone();
            next.nts.key = new.nts.key.clone();
            next.nts.secret = new.nts.secret.clone();
            next.nts.server = new.nts.server.clone();
            next.nts.ntp_port = new.nts.ntp_port;
            next.nts.pool_tokens = new.nts.pool_tokens.clone();
        }
        let is_server =
            |source: &&Source| source.kind.association_mode() == Some(AssociationMode::Client);
        let others = self.source.iter().filter(|source| !is_server(source));
        next.source = if others
            .clone()
            .eq(new.source.iter().filter(|source| !is_server(source)))
        {
            new.source.clone()
        } else {
            others
                .chain(new.source.iter().filter(is_server))
                .cloned()
                .collect()
        };
        next.clients = new.clients.clone();
        next.keys.file = new.keys.file.clone();
        next.keys.format = new.keys.format;
        next.keys.trusted = new.keys.trusted.clone();
        next.clock.leap_file = new.clock.leap_file.clone();
        next.workers.max_age = new.workers.max_age;
        next.timestamps.max_lag = new.timestamps.max_lag;
        next.timestamps.receive_latency = new.timestamps.receive_latency.clone();
        next.timestamps.transmit_latency = new.timestamps.transmit_latency.clone();
        next.xdp.next_hop = new.xdp.next_hop;
        next
    }

    /// Every key by its dotted name.
    pub(super) fn by_name(&self) -> BTreeMap<String, Value> {
        let Ok(Value::Object(top)) = serde_json::to_value(self) else {
            return BTreeMap::new();
        };
        let mut values = BTreeMap::new();
        for (name, value) in top {
            if let Value::Object(section) = value {
                for (key, value) in section {
                    values.insert(format!("{name}.{key}"), value);
                }
            } else {
                values.insert(name, value);
            }
        }
        values
    }

    /// The dotted names of the keys whose values differ.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let theirs = other.by_name();
        self.by_name()
            .into_iter()
            .filter(|(name, value)| theirs.get(name) != Some(value))
            .map(|(name, _)| name)
            .collect()
    }
}
