//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]`, and `\` before a byte that stands for itself.

/// How many bytes of the pattern may be tried for each byte of the text, and how many more in all.
const STEPS_PER_BYTE: usize = 256;
const SPARE_STEPS: usize = 1 << 20;

/// Takes time in proportion to the two lengths, not to their product.
///
/// The stars cut the pattern into pieces that each match a fixed number of bytes. The first and the last are tied to
/// the ends of the text, and each of the others takes the earliest place where it fits, so nothing is tried again. Only
/// a piece between two stars that is longer than [`STEPS_PER_BYTE`] and is not plain text can use up the steps, and
/// then it counts as not matching.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let Ok((len, width)) = match_piece(pattern, text) else { return false };
    let (mut pattern, mut text, mut steps) =
        (&pattern[len..], &text[width..], STEPS_PER_BYTE * text.len() + SPARE_STEPS);
    while let [b'*', rest @ ..] = pattern {
        let Some((len, width)) = measure_piece(rest, text.len()) else { return false };
        let (piece, after) = rest.split_at(len);
        if after.is_empty() {
            return match_piece(piece, &text[text.len() - width..]).is_ok();
        }
        let Some(at) = find_piece(piece, text, &mut steps) else { return false };
        pattern = after;
        text = &text[at + width..];
    }
    text.is_empty()
}

/// Matches up to the first star against the start of `text`. Returns how much of each that took, or else how much of
/// the pattern it has read.
fn match_piece(pattern: &[u8], text: &[u8]) -> Result<(usize, usize), usize> {
    let mut len = 0;
    let mut width = 0;
    while pattern.get(len).is_some_and(|&next| next != b'*') {
        let (is_match, element_len) = match_one(&pattern[len..], *text.get(width).ok_or(len)?);
        len += element_len;
        width += 1;
        if !is_match {
            return Err(len);
        }
    }
    Ok((len, width))
}

/// The length of the pattern up to the first star, and how many bytes that matches, unless they are more than `most`.
fn measure_piece(pattern: &[u8], most: usize) -> Option<(usize, usize)> {
    let mut len = 0;
    let mut width = 0;
    while width <= most && pattern.get(len).is_some_and(|&next| next != b'*') {
        len = len + match_one(&pattern[len..], 0).1;
        width += 1;
    }
    (width <= most).then_some((len, width))
}

fn find_piece(piece: &[u8], text: &[u8], steps: &mut usize) -> Option<usize> {
    if memchr::memchr3(b'?', b'[', b'\\', piece).is_none() {
        return memchr::memmem::find(text, piece);
    }
    for at in 0..text.len() {
        let Err(read) = match_piece(piece, &text[at..]) else { return Some(at) };
        *steps = steps.checked_sub(read)?;
    }
    None
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches(&pattern.to_ascii_lowercase(), &text.to_ascii_lowercase())
}

/// Whether the pattern's first element matches `byte`, and its length.
fn match_one(pattern: &[u8], byte: u8) -> (bool, usize) {
    match *pattern {
        [b'?', ..] => (true, 1),
        [b'[', ref class @ ..] => {
            let negation = usize::from(class.starts_with(b"^"));
            let (holds, len) = match_class(&class[negation..], byte);
            (holds == (negation == 0), 1 + negation + len)
        }
        [b'\\', literal, ..] => (literal == byte, 2),
        _ => (pattern.first() == Some(&byte), 1),
    }
}

/// Whether the class holds `byte`, and its length. One that is not closed runs to the end of the pattern.
fn match_class(class: &[u8], byte: u8) -> (bool, usize) {
    let mut found = false;
    let mut at = 0;
    loop {
        let (holds, len) = match class[at..] {
            [] => return (found, at),
            [b'\\', literal, ..] => (literal == byte, 2),
            [b']', ..] => return (found, at + 1),
            [from, b'-', to, ..] => ((from.min(to)..=from.max(to)).contains(&byte), 3),
            [literal, ..] => (literal == byte, 1),
        };
        found |= holds;
        at += len;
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
    fn agrees_with_trying_every_split() {
        fn slowly(pattern: &[u8], text: &[u8]) -> bool {
            match (pattern, text) {
                ([b'*', rest @ ..], _) => (0..=text.len()).any(|taken| slowly(rest, &text[taken..])),
                ([], _) | (_, []) => pattern.is_empty() && text.is_empty(),
                (_, [byte, rest @ ..]) => {
                    matches!(match_one(pattern, *byte), (true, len) if slowly(&pattern[len..], rest))
                }
            }
        }
        let mut random = fastrand::Rng::with_seed(7);
        let mut draw =
            |from: &[u8]| (0..random.usize(..8)).map(|_| from[random.usize(..from.len())]).collect::<Vec<_>>();
        for _ in 0..100_000 {
            let pattern = draw(b"aab***?[]^-\\");
            let text = draw(b"aaabb*]");
            assert_eq!(matches(&pattern, &text), slowly(&pattern, &text), "{pattern:?} on {text:?}");
        }
    }

    #[test]
    fn long_pieces_do_not_take_the_product_of_the_lengths() {
        let run = "a".repeat(100_000);
        let text = "a".repeat(200_000) + "b";
        for (pattern, expected) in [("*Rb", true), ("*R?b", true), ("*Rb*", true), ("*Rc*", false), ("*R?c*", false)] {
            assert_eq!(matches(pattern.replace('R', &run).as_bytes(), text.as_bytes()), expected, "{pattern}");
        }
    }

    #[test]
    fn many_stars_do_not_backtrack_without_end() {
        assert!(!matches(&[b"a*".repeat(1000), b"b".to_vec()].concat(), &[b'a'; 5000]));
    }
}
