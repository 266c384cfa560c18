//! Numbers in text, read and written as Redis does.

use std::fmt::Write;

use rustc_apfloat::ieee::X87DoubleExtended;
use rustc_apfloat::{Float, Round, Status};

/// A decimal integer in its one canonical form: no plus sign, no spaces and no leading zeros.
pub fn parse_int(text: &[u8]) -> Option<i64> {
    let (negative, digits) = text.strip_prefix(b"-").map_or((false, text), |digits| (true, digits));
    match digits {
        b"0" if !negative => return Some(0),
        [b'1'..=b'9', ..] if digits.len() <= 19 => {}
        _ => return None,
    }
    let add = |sum: u64, digit: &u8| digit.is_ascii_digit().then(|| sum * 10 + u64::from(digit - b'0'));
    let magnitude = digits.iter().try_fold(0, add)?;
    if negative { 0i64.checked_sub_unsigned(magnitude) } else { magnitude.try_into().ok() }
}

/// What C's `strtod` takes, but no NaN, no spaces, and nothing too large or too small to hold.
pub fn parse_double(text: &[u8]) -> Option<f64> {
    let Ok(value) = str::from_utf8(text).ok()?.parse::<f64>() else {
        return parse_float::<rustc_apfloat::ieee::Double>(text).map(|hex| f64::from_bits(hex.to_bits() as u64));
    };
    let significand = text.split(|byte| byte.eq_ignore_ascii_case(&b'e')).next()?;
    let is_rounded_away = (value == 0.0 || value.is_infinite()) && significand.iter().any(|b| matches!(b, b'1'..=b'9'));
    (!value.is_nan() && !is_rounded_away).then_some(value)
}

/// As Redis reads a bound on scores: spaces may come first, nothing at all is 0, and what is too large or too small
/// to hold is rounded.
pub fn parse_double_loosely(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        return Some(0.0);
    }
    let text = text.trim_ascii_start();
    str::from_utf8(text).ok()?.parse::<f64>().ok().filter(|value| !value.is_nan()).or_else(|| parse_double(text))
}

fn parse_float<F: Float>(text: &[u8]) -> Option<F> {
    const MAX_LEN: usize = 5 << 10;
    let mut text = str::from_utf8(text).ok().filter(|text| text.len() < MAX_LEN)?.to_ascii_lowercase();
    let body = text.strip_prefix(['+', '-']).unwrap_or(&text);
    if matches!(body, "inf" | "infinity") {
        return Some(if text.starts_with('-') { -F::INFINITY } else { F::INFINITY });
    } else if let Some(hex) = body.strip_prefix("0x") {
        let (digits, exponent) = hex.split_once('p').unwrap_or((hex, "0"));
        exponent.parse::<i16>().ok().filter(|_| digits.bytes().any(|digit| digit.is_ascii_hexdigit()))?;
        text.push_str(if hex.contains('p') { "" } else { "p0" });
    } else {
        text.parse::<f64>().ok().filter(|value| !value.is_nan())?;
    }
    let parsed = F::from_str_r(&text, Round::NearestTiesToEven).ok()?;
    let is_lost =
        parsed.status.contains(Status::OVERFLOW) || parsed.status.contains(Status::UNDERFLOW) && parsed.value.is_zero();
    (!is_lost).then_some(parsed.value)
}

/// The integer that [`format_double`] writes `value` as, if it is one and not zero, which has a sign.
#[inline]
pub fn whole_number(value: f64) -> Option<i64> {
    let whole = value as i64;
    (whole as f64 == value && (1..=1 << 62).contains(&whole.unsigned_abs())).then_some(whole)
}

/// The shortest text that reads back as `value`, with an exponent only where it would be long without.
pub fn format_double(value: f64) -> String {
    if !value.is_finite() || value == 0.0 {
        return value.to_string().to_ascii_lowercase();
    } else if let Some(whole) = whole_number(value) {
        return whole.to_string();
    }
    let scientific = format!("{value:e}");
    let (significand, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let digits = significand.bytes().filter(u8::is_ascii_digit).count() as i32;
    let exponent = exponent.parse().unwrap_or(0);
    let last_place: i32 = exponent - (digits - 1);
    let is_plain = if last_place >= 0 { last_place < 8 } else { last_place > -7 || i32::abs(exponent) < 4 };
    if is_plain { value.to_string() } else { format!("{significand}e{exponent:+}") }
}

/// A number of bytes for people to read, such as `1.50M`.
pub fn format_size(bytes: u64) -> String {
    match bytes.checked_ilog(1024).unwrap_or(0) {
        0 => format!("{bytes}B"),
        power => format!("{:.2}{}", bytes as f64 / 1024f64.powi(power as i32), char::from(b" KMGTPE"[power as usize])),
    }
}

/// The 80-bit float in which Redis on x86-64 adds for INCRBYFLOAT. It is what makes 0.1 + 0.2 come out as 0.3.
#[derive(Clone, Copy)]
pub struct Extended(X87DoubleExtended);

impl Extended {
    pub const ZERO: Extended = Extended(X87DoubleExtended::ZERO);

    pub fn parse(text: &[u8]) -> Option<Extended> {
        parse_float(text).map(Extended)
    }

    pub fn is_finite(self) -> bool {
        self.0.is_finite()
    }

    /// The sum with 17 decimal places, less its trailing zeros. `None` if it is not finite.
    pub fn add_and_format(self, other: Extended) -> Option<String> {
        const SCALE: u128 = 10u128.pow(17);
        let sum = Some(Extended((self.0 + other.0).value)).filter(|sum| sum.is_finite())?.0;
        let bits = sum.to_bits();
        let significand = bits as u64;
        let exponent = (bits >> 64) as i32 % 0x8000 - 16383 - 63;
        let digits = match exponent {
            0.. => shifted_decimal(significand, exponent as u32),
            ..-126 => "0".to_owned(),
            _ => {
                let scaled = u128::from(significand) * SCALE;
                let shift = exponent.unsigned_abs();
                let floor = scaled >> shift;
                let rest = scaled & ((1 << shift) - 1);
                let half = 1 << (shift - 1);
                let rounded = floor + u128::from(rest > half || rest == half && floor % 2 == 1);
                let text = format!("{}.{:017}", rounded / SCALE, rounded % SCALE);
                text.trim_end_matches('0').trim_end_matches('.').to_owned()
            }
        };
        Some(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
    }
}

/// `value` times two to the `shift`, in decimal.
fn shifted_decimal(value: u64, mut shift: u32) -> String {
    const BASE: u128 = 10u128.pow(18);
    let mut limbs = vec![u128::from(value) % BASE, u128::from(value) / BASE];
    while shift > 0 {
        let step = shift.min(56);
        let mut carry = 0;
        for limb in &mut limbs {
            let wide = (*limb << step) + carry;
            *limb = wide % BASE;
            carry = wide / BASE;
        }
        limbs.extend((carry > 0).then_some(carry));
        shift -= step;
    }
    let mut text = String::new();
    for limb in limbs.iter().rev() {
        let _ = write!(text, "{limb:018}");
    }
    text.trim_start_matches('0').to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_have_one_spelling() {
        for value in [0, 7, -7, i64::MAX, i64::MIN] {
            assert_eq!(parse_int(value.to_string().as_bytes()), Some(value));
        }
        for text in ["", "-", "-0", "+1", "01", " 1", "1 ", "1.0", "9223372036854775808", "-9223372036854775809"] {
            assert_eq!(parse_int(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn doubles_read_and_write() {
        for (text, written) in
            [("1.50", "1.5"), ("-inf", "-inf"), ("0x10", "16"), ("1e30", "1e+30"), (".0000001", "1e-7")]
        {
            assert_eq!(parse_double(text.as_bytes()).map(format_double).as_deref(), Some(written));
        }
        for text in ["", "nan", " 1", "1 ", "1e999", "1e-999", "0x", "0x.p1", "0x1p99999999999", "1e", "--1", "."] {
            assert_eq!(parse_double(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn sums_have_extended_precision() {
        let sum = |a: &str, b: &str| Extended::parse(a.as_bytes())?.add_and_format(Extended::parse(b.as_bytes())?);
        assert_eq!(sum("0.1", "0.2").unwrap(), "0.3");
        assert_eq!(sum("5.0e3", "200").unwrap(), "5200");
        assert_eq!(sum("-1e-30", "0").unwrap(), "0");
        assert_eq!(sum("0x1p100", "0").unwrap(), "1267650600228229401496703205376");
        assert_eq!(sum("1", "inf"), None);
        assert_eq!(sum("1", "1e99999999999999999999"), None);
    }
}
