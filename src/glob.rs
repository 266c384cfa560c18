//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]`, and `\` before a byte that stands for itself.

/// Takes at most the product of the two lengths in steps, whatever the pattern.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut p, mut t) = (0, 0);
    // Only the latest star is ever tried again: whatever an earlier one could take, this one can take instead.
    let mut star = None;
    while t < text.len() {
        if pattern.get(p) == Some(&b'*') {
            p += 1;
            if p == pattern.len() {
                return true;
            }
            star = Some((p, t));
        } else if let Some(len) = match_one(&pattern[p..], text[t]) {
            (p, t) = (p + len, t + 1);
        } else if let Some((after, taken)) = &mut star {
            *taken += 1;
            (p, t) = (*after, *taken);
        } else {
            return false;
        }
    }
    pattern[p..].iter().all(|&byte| byte == b'*')
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches(&pattern.to_ascii_lowercase(), &text.to_ascii_lowercase())
}

/// The length of the pattern's first element, if it matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    match *pattern {
        [b'?', ..] => Some(1),
        [b'[', b'^', ref class @ ..] => {
            Some(match_class(class, byte)).filter(|found| !found.0).map(|found| 2 + found.1)
        }
        [b'[', ref class @ ..] => Some(match_class(class, byte)).filter(|found| found.0).map(|found| 1 + found.1),
        [b'\\', literal, ..] => (literal == byte).then_some(2),
        [literal, ..] => (literal == byte).then_some(1),
        [] => None,
    }
}

/// Whether the class holds `byte`, and its length. One that is not closed runs to the end of the pattern.
fn match_class(class: &[u8], byte: u8) -> (bool, usize) {
    let (mut found, mut at) = (false, 0);
    loop {
        let (holds, len) = match class[at..] {
            [] => return (found, at),
            [b'\\', literal, ..] => (literal == byte, 2),
            [b']', ..] => return (found, at + 1),
            [from, b'-', to, ..] => ((from.min(to)..=from.max(to)).contains(&byte), 3),
            [literal, ..] => (literal == byte, 1),
        };
        (found, at) = (found | holds, at + len);
    }
}

/// What every match starts with.
pub fn literal_prefix(mut pattern: &[u8]) -> Vec<u8> {
    let mut prefix = Vec::new();
    loop {
        match pattern {
            [] | [b'*' | b'?' | b'[', ..] => return prefix,
            [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
                prefix.push(*literal);
                pattern = rest;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_each_kind_of_element() {
        let cases = [
            ("h?llo", "hello", true),
            ("h?llo", "hllo", false),
            ("h*llo", "hllo", true),
            ("*a*b", "xaxxbxb", true),
            ("*a*b", "xaxxbx", false),
            ("h[ae]llo", "hallo", true),
            ("h[^e]llo", "hello", false),
            ("[z-a]", "m", true),
            ("[\\]]", "]", true),
            ("[ab", "b", true),
            ("\\*", "*", true),
            ("\\*", "a", false),
            ("a\\", "a\\", true),
            ("", "", true),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
        assert_eq!(literal_prefix(b"user\\*:1?x"), b"user*:1");
    }

    #[test]
    fn many_stars_do_not_backtrack_without_end() {
        assert!(!matches(&[b"a*".repeat(1000), b"b".to_vec()].concat(), &[b'a'; 5000]));
    }
}
