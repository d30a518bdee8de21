//! The loops that answer: AF_XDP workers, socket workers, the kernel's plans and key exchanges.

pub mod batch_responder;
mod interface;
pub mod key_exchange;
pub mod listeners;
mod planner;
pub mod socket_worker;
mod xdp_manager;
mod xdp_worker;

#[cfg(test)]
mod kernel_tests;

pub use interface::Interface;
pub use xdp_manager::XdpManager;

/// How long an idle worker sleeps before it shows the watchdog that it is alive.
const IDLE_MILLIS: u16 = 200;
