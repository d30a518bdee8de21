//! Tests through the real programs, on test hosts, with real peers.

#[path = "../support/mod.rs"]
mod support;

#[path = "../support/needs.rs"]
mod needs;
#[macro_use]
mod gate;
mod captures;
mod clients;
mod frames;

mod anycast;
mod associations;
mod commands;
mod daemon;
mod dashboard;
mod limits;
mod load;
mod monitoring;
mod nts_extensions;
mod operating;
mod over_ptp;
mod receivers;
mod security;
mod translation;
mod xdp;
mod xdp_faults;
