//! Reading and writing probabilities, times and tables.

/// Of 365.25 days.
pub(super) const YEAR_SECONDS: f64 = 31_557_600.0;
/// Nearer to 1, an `f64` keeps too few digits of the downtime.
const HIGHEST_TARGET: f64 = 0.999_999_999_999;
/// An availability is shown to at most so many decimals of a percent.
const MAX_DECIMALS: usize = 12;

/// A fraction, or a percentage with its sign.
pub(super) fn parse_probability(text: &str) -> Result<f64, String> {
    let number = match text.strip_suffix('%') {
        // Dividing by 100 would round a second time.
        Some(percent) => format!("{percent}e-2").parse::<f64>(),
        None => text.parse(),
    };
    (number.ok().filter(|number| (0.0..=1.0).contains(number)))
        .ok_or_else(|| "expected a percentage such as 99.9%, or a fraction from 0 to 1".into())
}

pub(super) fn parse_target(text: &str) -> Result<f64, String> {
    let target = parse_probability(text)?;
    (target > 0.0 && target <= HIGHEST_TARGET)
        .then_some(target)
        .ok_or_else(|| format!("a target must be above 0, and at most {}", percent(HIGHEST_TARGET)))
}

/// A target as it was given, without the noise of its last bits.
pub(super) fn percent(share: f64) -> String {
    let text = format!("{:.MAX_DECIMALS$}", share * 100.0);
    format!("{}%", text.trim_end_matches('0').trim_end_matches('.'))
}

/// The nines and two digits more. It is rounded down, so a near miss does not look like a hit.
pub(super) fn availability(unavailability: f64) -> String {
    let decimals = (-unavailability.log10()).clamp(1.0, MAX_DECIMALS as f64) as usize;
    let scale = 10_f64.powi(decimals as i32);
    let steps_down = (unavailability * 100.0 * scale).ceil().max(1.0);
    format!("{:.decimals$}%", 100.0 - steps_down / scale)
}

/// To three figures, in the largest unit that fits.
pub(super) fn time(seconds: f64) -> String {
    let units = [(86_400.0, "d"), (3600.0, "h"), (60.0, "min"), (1.0, "s"), (1e-3, "ms")];
    let (size, unit) = units.into_iter().find(|unit| seconds >= unit.0).unwrap_or((1e-6, "us"));
    match seconds / size {
        f64::INFINITY => "for ever".into(),
        ..0.01 => "under 0.01 us".into(),
        count @ ..10.0 => format!("{count:.2} {unit}"),
        count @ ..100.0 => format!("{count:.1} {unit}"),
        count @ ..1e6 => format!("{count:.0} {unit}"),
        count => format!("{count:.2e} {unit}"),
    }
}

pub(super) fn count(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// Every column is set to the right, but for the last, which holds remarks.
pub(super) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = [headings.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| rows.iter().map(|row| row[column].len()).max().unwrap_or(0);
    let line = |row: &[String; N]| {
        let cells = (0..N - 1).map(|column| format!("{:>1$}  ", row[column], width(column)));
        (cells.collect::<String>() + &row[N - 1]).trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_availability_is_never_rounded_up() {
        let shown = [1.0, 0.0523, 1.0001e-4, 2.34e-7, 0.0].map(availability);
        assert_eq!(shown, ["0.0%", "94.7%", "99.989%", "99.999976%", "99.999999999999%"]);
    }
}
