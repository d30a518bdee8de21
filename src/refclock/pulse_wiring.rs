//! How late a pulse's timestamp is, and how well that is known, by the path that the pulse takes.
//! Durations are in seconds.

use std::path::Path;

use crate::config::source::{INTERRUPT_ERROR, Pps, Source};

/// The error of a pulse that a PTP hardware clock timestamps, once mapped to the raw clock.
const PHC_PIN_ERROR: f64 = 2e-6;
/// The error of a pulse on a USB adapter's DCD line, which is polled once a millisecond.
pub const USB_ERROR: f64 = 2e-3;

#[derive(Clone, Copy, Debug)]
pub struct PulseWiring {
    pub delay: f64,
    stated_error: Option<f64>,
    usual_error: f64,
}

impl PulseWiring {
    /// `port` is the serial port that `Pps::Dcd` refers to.
    pub fn new(spec: &Source, input: &Pps, port: Option<&Path>) -> Self {
        let is_uart = port.is_some_and(|port| port.to_string_lossy().starts_with("/dev/ttyS"));
        let usual_error = match input {
            Pps::Pin { .. } => PHC_PIN_ERROR,
            Pps::Dcd if !is_uart => USB_ERROR,
            Pps::Sock(path) if names_usb_port(path) => USB_ERROR,
            Pps::Dcd | Pps::Device(_) | Pps::Sock(_) => INTERRUPT_ERROR,
        };
        Self {
            delay: spec.delay.unwrap_or(0.0),
            stated_error: spec.error,
            usual_error,
        }
    }

    pub fn note_usb(&mut self) {
        self.usual_error = USB_ERROR;
    }

    /// The most that a pulse's timestamp is off, once `delay` is taken out.
    pub fn error(&self) -> f64 {
        self.stated_error.unwrap_or(self.usual_error)
    }
}

/// Whether a path is that of a USB serial port, or of one of gpsd's sockets for such a port.
pub fn names_usb_port(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    ["ttyUSB", "ttyACM", "usb-"]
        .iter()
        .any(|mark| name.contains(mark))
}
