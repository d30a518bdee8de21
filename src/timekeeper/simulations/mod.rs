//! Tests of the whole timekeeper, in simulated worlds whose true time is known.

mod calendar;
mod faults;
mod field_reports;
mod receivers;
mod run;
mod selection;
mod signals;
mod world;
