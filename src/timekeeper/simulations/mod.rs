//! Tests of the whole timekeeper, in simulated worlds whose true time is known.

mod bursts;
mod calendar;
mod estimation;
mod faults;
mod field_reports;
mod health;
mod mixes;
mod pulses;
mod receivers;
mod run;
mod selection;
mod signals;
mod upstream;
mod validity;
mod voting;
mod world;
