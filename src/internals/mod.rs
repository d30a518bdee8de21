//! The private parts that the benchmarks and fuzz targets need. This is not a stable interface.
#![allow(
    clippy::unwrap_used,
    reason = "only ever run by developers, where a panic is the report"
)]

mod frame_path;
pub mod fuzz;

pub use frame_path::FramePath;

pub use crate::stats::plot;
pub use crate::sys::bpf::{AttachMode, Program};
pub use crate::sys::nic::Nic;
pub use crate::sys::wait_readable;
pub use crate::sys::xsk::Xsk;
pub use crate::xdp::mode::QueueLayout;

pub const BATCH: usize = crate::responder::BATCH;
/// The compiled `bench/echo.bpf.c`.
pub const ECHO_OBJECT: &[u8] = crate::sys::bpf::bpf_object!("echo.o");
