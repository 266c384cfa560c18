//! The forms that the values of settings take.

use std::fmt;
use std::ops::RangeInclusive;

use crate::keyspace::Class;
use crate::number::parse_int;

/// The error says what was expected.
pub type Parsed<T> = Result<T, String>;

fn within<T: TryFrom<i64>>(value: i64, range: RangeInclusive<i64>) -> Parsed<T> {
    let inside = Some(value).filter(|value| range.contains(value)).and_then(|value| value.try_into().ok());
    inside.ok_or_else(|| format!("argument must be between {} and {} inclusive", range.start(), range.end()))
}

pub fn integer<T: TryFrom<i64>>(text: &str, range: RangeInclusive<i64>) -> Parsed<T> {
    within(parse_int(text.as_bytes()).ok_or("argument couldn't be parsed into an integer")?, range)
}

/// A number of bytes: `k`, `m`, `g` and `t` are powers of 1000, and `kb`, `mb`, `gb` and `tb` of 1024.
pub fn size(text: &str, range: RangeInclusive<i64>) -> Parsed<u64> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = match unit.to_ascii_lowercase().as_bytes() {
        [] | [b'b'] => Some(1),
        [prefix, binary @ ..] if binary.is_empty() || binary == b"b" => {
            let power = b"kmgt".iter().position(|known| known == prefix);
            power.map(|power| i64::pow(if binary.is_empty() { 1000 } else { 1024 }, power as u32 + 1))
        }
        _ => None,
    };
    let bytes = digits.parse::<i64>().ok().zip(unit).and_then(|(count, unit)| count.checked_mul(unit));
    let advice = if text.contains('.') { ", in whole units: for 1.5gb, write 1536mb" } else { "" };
    within(bytes.ok_or_else(|| format!("argument must be a memory value{advice}"))?, range)
}

pub fn choice(text: &str, choices: &[&'static str]) -> Parsed<&'static str> {
    let chosen = choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(text));
    chosen.ok_or_else(|| format!("argument(s) must be one of the following: {}", choices.join(", ")))
}

pub fn yes_or_no(text: &str) -> Parsed<&'static str> {
    choice(text, &["yes", "no"]).map_err(|_| "argument must be 'yes' or 'no'".to_owned())
}

pub fn text(text: &str) -> Parsed<String> {
    Ok(text.to_owned())
}

/// Text that can be handed to the operating system.
pub fn path(text: &str) -> Parsed<String> {
    if text.contains('\0') { Err("a path cannot hold a NUL byte".into()) } else { Ok(text.to_owned()) }
}

/// A client is closed when its unsent output exceeds `hard`, or stays past `soft` for `seconds`. 0 is no limit.
#[derive(Clone, Copy, Debug)]
pub struct OutputLimit {
    pub hard: u64,
    pub soft: u64,
    pub seconds: u64,
}

pub const CLIENT_CLASSES: [&str; 3] = ["normal", "slave", "pubsub"];

pub fn set_output_limits(text: &str, limits: &mut [OutputLimit; 3]) -> Parsed<()> {
    let words: Vec<_> = text.split_whitespace().collect();
    let (groups @ [_, ..], []) = words.as_chunks() else {
        return Err("Wrong number of arguments in buffer limit configuration.".into());
    };
    for [class, hard, soft, seconds] in groups {
        let class = class.to_ascii_lowercase().replace("replica", "slave");
        let class = CLIENT_CLASSES.iter().position(|known| *known == class);
        let class = class.ok_or("Invalid client class specified in buffer limit configuration.")?;
        let (Ok(hard), Ok(soft), Ok(seconds)) =
            (size(hard, 0..=i64::MAX), size(soft, 0..=i64::MAX), integer(seconds, 0..=i64::MAX))
        else {
            return Err("Error in hard, soft or soft_seconds setting in buffer limit configuration.".into());
        };
        limits[class] = OutputLimit { hard, soft, seconds };
    }
    Ok(())
}

/// Which keyspace notifications are published, and on which channels.
#[derive(Clone, Copy, Debug, Default)]
pub struct Notifications {
    pub classes: Class,
    pub keyspace: bool,
    pub keyevent: bool,
}

/// In the order of the bits of [`Class`].
const CLASS_LETTERS: &str = "g$lshzxetdmn";
const USUAL_CLASSES: Class = Class::all().difference(Class::MISS).difference(Class::NEW);

impl Notifications {
    pub fn parse(text: &str) -> Parsed<Notifications> {
        let mut parsed = Notifications::default();
        for letter in text.chars() {
            match (letter, CLASS_LETTERS.find(letter)) {
                ('K', _) => parsed.keyspace = true,
                ('E', _) => parsed.keyevent = true,
                ('A', _) => parsed.classes |= USUAL_CLASSES,
                (_, Some(bit)) => parsed.classes |= Class::from_bits_retain(1 << bit),
                (_, None) => return Err("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.".into()),
            }
        }
        Ok(parsed)
    }
}

impl fmt::Display for Notifications {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters = |classes: Class| -> String {
            CLASS_LETTERS
                .char_indices()
                .filter(|(bit, _)| classes.bits() >> bit & 1 == 1)
                .map(|(_, letter)| letter)
                .collect()
        };
        let (first, last) = match self.classes.contains(USUAL_CLASSES) {
            true => ("A".to_owned() + &letters(self.classes & Class::NEW), letters(self.classes & Class::MISS)),
            false => (letters(self.classes - Class::MISS), letters(self.classes & Class::MISS)),
        };
        write!(f, "{first}{}{}{last}", if self.keyspace { "K" } else { "" }, if self.keyevent { "E" } else { "" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_decimal_and_binary_units() {
        let parse = |text| size(text, 0..=i64::MAX).ok();
        assert_eq!(["7", "1k", "1KB", "2gb", "1t"].map(parse), [7, 1000, 1024, 2 << 30, 1_000_000_000_000].map(Some));
        assert_eq!(["", "-1", "1.5gb", "1 gb", "gb", "1gib", "99999999999gb"].map(parse), [None; 7]);
    }

    #[test]
    fn notification_letters_read_back_in_one_order() {
        let canonical = |text| Notifications::parse(text).unwrap().to_string();
        assert_eq!(["KA", "EKlg", "mEn$", ""].map(canonical), ["AK", "glKE", "$nEm", ""]);
        assert!(Notifications::parse("q").is_err());
    }
}
