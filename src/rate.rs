//! The size of a token bucket: how fast it refills, and how much it holds.

use std::fmt;

const UNITS: [(&str, u32); 3] = [("s", 1), ("m", 60), ("h", 3600)];

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Rate {
    pub(crate) count: u32,
    unit: (&'static str, u32),
}

#[derive(Clone, Copy)]
pub(crate) struct BucketSize {
    pub(crate) rate: Rate,
    pub(crate) burst: u32,
}

impl Rate {
    /// The highest rate per second. A token then takes at least a microsecond, the step of the store's clock.
    pub(crate) const MOST: u32 = 1_000_000;

    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (count, unit) = text.split_once('/')?;
        let unit = UNITS.into_iter().find(|(name, _)| *name == unit.trim())?;
        let count: u32 = count.trim().parse().ok()?;
        (count > 0 && count / unit.1 <= Self::MOST).then_some(Self { count, unit })
    }

    /// The seconds in which these tokens come back.
    pub(crate) fn seconds_for(self, tokens: f64) -> f64 {
        tokens * f64::from(self.unit.1) / f64::from(self.count)
    }
}

impl BucketSize {
    /// The whole tokens in a bucket that lacks `used`.
    pub(crate) fn remaining(&self, used: f64) -> u32 {
        // Sums of fractions come out a little off, which must not cost a token.
        const ROUNDING: f64 = 0.001;
        (f64::from(self.burst) - used + ROUNDING) as u32
    }
}

impl fmt::Display for BucketSize {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { rate, burst } = self;
        write!(formatter, "{}/{}, burst {burst}", rate.count, rate.unit.0)
    }
}
