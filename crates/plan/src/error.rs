//! Why a model has no answer, and the checks on what goes into one.

use std::{fmt, time::Duration};

/// With times in this range, no product of rates in a model leaves the range of an `f64`.
const SHORTEST: Duration = Duration::from_micros(1);
const LONGEST: Duration = Duration::from_hours(1000 * 8766);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// An input, and what it must be.
    OutOfRange { what: &'static str, range: String },
    /// The chain has more states, or would take more work, than the solver allows.
    TooLarge,
    /// The chain has a rate that is not a finite number, or states that it never leaves.
    Unsolvable,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfRange { what, range } => write!(f, "{what} must be {range}"),
            Self::TooLarge => {
                f.write_str("the model is too large to solve; ask about fewer copies")
            }
            Self::Unsolvable => f.write_str("the model cannot be solved; use less extreme rates"),
        }
    }
}

impl std::error::Error for Error {}

pub(crate) fn require(
    holds: bool,
    what: &'static str,
    range: impl fmt::Display,
) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::OutOfRange { what, range: range.to_string() }) }
}

/// How often a second something happens that takes `mean` on average.
pub(crate) fn rate(what: &'static str, mean: Duration) -> Result<f64, Error> {
    require((SHORTEST..=LONGEST).contains(&mean), what, "from 1us to 1000 years")?;
    Ok(1.0 / mean.as_secs_f64())
}
