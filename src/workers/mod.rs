//! The threads that answer: AF_XDP workers, socket workers, the planner for answers in the kernel,
//! and the NTS key exchange. `XdpManager` keeps the AF_XDP side running, from the supervisor.

pub mod batch_responder;
mod context;
pub mod interface_plan;
pub mod key_exchange;
pub mod listeners;
mod planner;
mod queue_slot;
mod served_interface;
pub mod socket_worker;
mod wait;
mod xdp_manager;
mod xdp_worker;

#[cfg(test)]
mod kernel_tests;

pub use context::WorkerContext;
pub use served_interface::ServedInterface;
pub use xdp_manager::XdpManager;

/// How long an idle worker sleeps before it shows the watchdog that it is alive.
const IDLE_MILLIS: u16 = 200;
