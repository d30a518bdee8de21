#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| tockd::internals::fuzz::ntp(data));
