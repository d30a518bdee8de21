//! Decides which edges to ask a PTP clock for, and what its answer proves.
//!
//! Intel's igb and igc always timestamp both edges. mlx5 timestamps one, and takes a loose request
//! for both as one for the falling edge. Some drivers accept any request before Linux 6.16, refuse
//! every strict one in 6.16, and timestamp the rising edge regardless.

use anyhow::{Result, bail};

use crate::config::source::Edge;
use crate::sources::pps::Edges;
use crate::sys::ptp::EdgeRequest;

/// The names in sysfs of the clocks that timestamp only the rising edge, whatever they accept.
const RISING_ONLY_CLOCKS: [&str; 4] = ["bcm_phy_ptp", "i40e", "ptp_ocp", "stmmac ptp"];

const BOTH: &str = "the pin timestamps both edges, if its driver is to be believed";
const INSISTS_ON_BOTH: &str = "the pin timestamps both edges, so edge has no effect; the shorter \
    part of the signal is taken for the pulse, unless width says otherwise";
const RISING: &str = "the pin timestamps the rising edge";
const FALLING: &str = "the pin timestamps the falling edge";
const UNKNOWN: &str =
    "the driver does not say which edge the pin timestamps; compare with another source";

/// A request, and what it means for the operator if it is granted.
pub type Attempt = (EdgeRequest, &'static str);

const fn strict(rising: bool, falling: bool) -> EdgeRequest {
    EdgeRequest {
        rising,
        falling,
        is_strict: true,
    }
}

const fn loose(rising: bool, falling: bool) -> EdgeRequest {
    EdgeRequest {
        is_strict: false,
        ..strict(rising, falling)
    }
}

/// The requests to make, in order, until one is granted.
pub fn attempts(wanted: Edges, clock_name: &str) -> Result<Vec<Attempt>> {
    if RISING_ONLY_CLOCKS.contains(&clock_name) {
        if matches!(wanted, Edges::Both | Edges::Only(Edge::Clear)) {
            bail!("it timestamps only the rising edge; invert the signal, or use a PPS device");
        }
        return Ok(vec![
            (strict(true, false), RISING),
            (loose(true, false), RISING),
        ]);
    }
    Ok(match wanted {
        Edges::Any => vec![
            (strict(true, true), BOTH),
            (strict(true, false), RISING),
            (loose(true, false), UNKNOWN),
        ],
        Edges::Only(edge) => {
            let is_rising = edge == Edge::Assert;
            vec![
                (
                    strict(is_rising, !is_rising),
                    if is_rising { RISING } else { FALLING },
                ),
                (strict(true, true), INSISTS_ON_BOTH),
                (loose(is_rising, !is_rising), UNKNOWN),
            ]
        }
        Edges::Both => vec![(strict(true, true), BOTH), (loose(true, true), UNKNOWN)],
    })
}

/// Whether the operator should be warned of what a granted request means.
pub fn is_caveat(meaning: &str) -> bool {
    [INSISTS_ON_BOTH, UNKNOWN].contains(&meaning)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn granted(wanted: Edges, name: &str, driver: fn(EdgeRequest) -> bool) -> Attempt {
        let mut attempts = attempts(wanted, name).unwrap().into_iter();
        attempts.find(|(request, _)| driver(*request)).unwrap()
    }

    #[test]
    fn each_driver_gives_the_right_edge_or_says_that_it_may_not() {
        let mlx5 = |request: EdgeRequest| request != strict(true, true);
        let igc = |request: EdgeRequest| !request.is_strict || request == strict(true, true);
        let undeclared = |request: EdgeRequest| !request.is_strict;
        let falling = Edges::Only(Edge::Clear);
        assert_eq!(
            granted(Edges::Any, "mlx5_ptp", mlx5),
            (strict(true, false), RISING)
        );
        assert_eq!(
            granted(falling, "mlx5_ptp", mlx5),
            (strict(false, true), FALLING)
        );
        assert_eq!(granted(falling, "001b21", igc).1, INSISTS_ON_BOTH);
        assert_eq!(
            granted(Edges::Any, "bnxt clock", undeclared),
            (loose(true, false), UNKNOWN)
        );
        assert_eq!(
            granted(Edges::Any, "bcm_phy_ptp", |_| true),
            (strict(true, false), RISING)
        );
        assert!(attempts(falling, "bcm_phy_ptp").is_err());
    }
}
