//! A client association and a timekeeper together, over hours on a bad network path.

use proptest::prelude::*;
use proptest::test_runner::TestCaseResult;

use super::{at, local, nonce, plain_client};
use crate::association::Local;
use crate::config::Layers;
use crate::config::source::SourceId;
use crate::responder::tests::{NOW, TestServer};
use crate::testing::seeded;
use crate::time::Stamp;
use crate::time::snapshot::Snapshot;
use crate::timekeeper::{Event, SourceEvent, Timekeeper};

/// The simulation runs for this many seconds, in steps of `STEP` seconds.
const DURATION: u32 = 20_000;
const STEP: u32 = 2;
/// The seconds for which the test server holds a request.
const RESIDENCE_TIME: f64 = 20e-6;

/// One direction of a path. Durations are in seconds.
#[derive(Clone, Copy, Debug)]
struct Route {
    base_delay: f64,
    /// The mean of an exponentially distributed queueing delay.
    jitter: f64,
}

impl Route {
    fn random_delay(self, random: &mut fastrand::Rng) -> f64 {
        self.base_delay - self.jitter * (1.0 - random.f64()).ln()
    }
}

#[derive(Debug)]
struct Path {
    out: Route,
    back: Route,
    /// The share of exchanges that are lost.
    loss: f64,
    /// The second at which the two directions swap routes.
    rerouted_at: f64,
}

fn any_path() -> impl Strategy<Value = Path> {
    let base_delays = [1e-4..0.1, 1e-4..0.1];
    let jitters = [0.0..0.03, 0.0..0.003];
    let parameters = (base_delays, jitters, 0.0..0.4, 0.0..f64::from(DURATION));
    parameters.prop_map(|(base_delays, jitters, loss, rerouted_at)| {
        let [out, back] = std::array::from_fn(|direction| Route {
            base_delay: base_delays[direction],
            jitter: jitters[direction],
        });
        Path {
            out,
            back,
            loss,
            rerouted_at,
        }
    })
}

fn timekeeper(discipline: &str) -> Timekeeper {
    let mut layers = Layers::default();
    let assignment = format!("clock.discipline={discipline}");
    layers.assign(&assignment).unwrap();
    Timekeeper::new(&layers.finish().unwrap(), vec!["ntp:a".parse().unwrap()])
}

/// Follows a perfect server over `path`, with an oscillator whose `frequency` error wanders.
fn simulate(path: &Path, mut frequency: f64, discipline: &str, seed: u64) -> TestCaseResult {
    let mut keeper = timekeeper(discipline);
    let mut client = plain_client();
    let mut server = TestServer::new(&["limit.enabled=false"]);
    let mut random = fastrand::Rng::with_seed(seed);
    let mut raw = at(0.0);
    let mut synchronised_steps = 0;
    let mut out = path.out;
    let mut back = path.back;

    for second in (0..DURATION).step_by(STEP as usize).map(f64::from) {
        let snapshot = keeper.tick(raw);
        let reading = snapshot.read(raw);
        if reading.is_synchronised() {
            let error = reading.time.since(Stamp::from_parts(NOW, 0).plus(second));
            let bound = reading.root_distance();
            prop_assert!(
                error.abs() <= bound,
                "at {second} s the error is {error} and the bound {bound}"
            );
            synchronised_steps += 1;
        }
        if second > path.rerouted_at {
            out = path.back;
            back = path.out;
        }

        let is_poll_due = client.seconds_until_due(raw) < 0.01;
        if is_poll_due {
            let local = Local {
                snapshot,
                ..local(0)
            };
            let request = client.transmit(&local, nonce(second), raw).unwrap();
            let answered_after = out.random_delay(&mut random) + RESIDENCE_TIME;
            let round_trip = answered_after + back.random_delay(&mut random);
            server.snapshot = Snapshot::example(NOW + second as i64, None, false);
            server.now = at(answered_after);
            let returned = raw.plus(round_trip * (1.0 + frequency));
            if random.f64() >= path.loss {
                let reply = server.ask(&request).unwrap();
                let sample = client.receive(&local, &reply, returned).unwrap();
                let event = Event::Source(SourceId::new(0), SourceEvent::Sample(sample));
                keeper.handle(returned, &event);
            }
        }
        raw = raw.plus(f64::from(STEP) * (1.0 + frequency));
        frequency += 2e-8 * (random.f64() - 0.5);
    }
    prop_assert!(synchronised_steps > DURATION / STEP * 9 / 10);
    Ok(())
}

#[test]
fn true_time_stays_within_the_bound_over_a_jittery_lossy_asymmetric_path() {
    let frequency = -100e-6..100e-6;
    let discipline = any::<bool>().prop_map(|is_ntp| if is_ntp { "ntp" } else { "kalman" });
    let cases = (any_path(), frequency, discipline, any::<u64>());
    let result = seeded(40).run(&cases, |(path, frequency, discipline, seed)| {
        simulate(&path, frequency, discipline, seed)
    });
    result.unwrap();
}
