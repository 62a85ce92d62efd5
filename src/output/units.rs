//! Quantities as people read them.

/// A span of time in its two largest units, such as `3h07m`.
pub fn age(seconds: u64) -> String {
    let (minutes, hours, days) = (seconds / 60, seconds / 3600, seconds / 86400);
    match seconds {
        0..60 => format!("{seconds}s"),
        60..3600 => format!("{minutes}m{:02}s", seconds % 60),
        3600..86400 => format!("{hours}h{:02}m", minutes % 60),
        _ => format!("{days}d{:02}h", hours % 24),
    }
}

/// A quantity to three digits with a decimal prefix, such as `14.9M`.
pub fn scaled(quantity: f64) -> String {
    let mut value = quantity;
    let mut prefix = "";
    for larger in ["k", "M", "G", "T"] {
        if value < 999.5 {
            break;
        }
        value /= 1000.0;
        prefix = larger;
    }
    let decimals = match value {
        _ if prefix.is_empty() => 0,
        ..9.995 => 2,
        ..99.95 => 1,
        _ => 0,
    };
    format!("{value:.decimals$}{prefix}")
}

/// A number with its noun, such as `1 route` or `2 routes`.
pub fn count(number: usize, noun: &str) -> String {
    let ending = match number {
        1 => "",
        _ if noun.ends_with('x') => "es",
        _ => "s",
    };
    format!("{number} {noun}{ending}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ages_keep_their_two_largest_units() {
        let ages = [0, 59, 60, 3599, 11_220, 90_000].map(age);
        assert_eq!(ages, ["0s", "59s", "1m00s", "59m59s", "3h07m", "1d01h"]);
    }

    #[test]
    fn quantities_keep_three_digits() {
        let rates = [0.0, 999.0, 999.6, 9_999.0, 14_880_952.0, 1e11].map(scaled);
        assert_eq!(rates, ["0", "999", "1.00k", "10.0k", "14.9M", "100G"]);
    }
}
