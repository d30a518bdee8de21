//! Tests of the whole timekeeper, in simulated worlds whose true time is known.

mod calendar;
mod estimation;
mod faults;
mod field_reports;
mod mixes;
mod receivers;
mod run;
mod selection;
mod signals;
mod upstream;
mod voting;
mod world;
