//! The types and numbers of `bpf/shared.h`.
#![allow(
    dead_code,
    non_camel_case_types,
    reason = "generated, and some is for the C side alone"
)]

include!(concat!(env!("OUT_DIR"), "/shared.rs"));
