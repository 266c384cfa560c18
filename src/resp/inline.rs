//! Splits a line into words, with the quoting that redis-cli and redis.conf use.

/// `None` if a quote is left open, or is followed by more of a word.
pub fn split(mut line: &[u8]) -> Option<Vec<Vec<u8>>> {
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || *byte == 0x0b;
    let mut words = Vec::new();
    while let Some(start) = line.iter().position(|byte| !is_space(byte)) {
        line = &line[start..];
        let mut word = Vec::new();
        while let Some((&byte, rest)) = line.split_first().filter(|(byte, _)| !is_space(byte)) {
            line = rest;
            if byte == b'"' || byte == b'\'' {
                line = Some(quoted(line, byte, &mut word)?).filter(|rest| rest.first().is_none_or(is_space))?;
            } else {
                word.push(byte);
            }
        }
        words.push(word);
    }
    Some(words)
}

/// A line that [`split`] turns back into `words`. It is printable ASCII, whatever they hold.
pub fn join(words: &[impl AsRef<[u8]>]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    let quote = |word: &[u8]| match !word.is_empty() && word.iter().all(is_plain) {
        true => word.escape_ascii().to_string(),
        false => format!("\"{}\"", word.escape_ascii()),
    };
    words.iter().map(|word| quote(word.as_ref())).collect::<Vec<_>>().join(" ")
}

/// Reads up to the closing quote, and returns what follows it.
fn quoted<'a>(mut text: &'a [u8], quote: u8, word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, len) = match (quote, text) {
            (b'"', &[b'\\', b'x', high, low, ..]) if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (digit(high)? << 4 | digit(low)?, 4)
            }
            (b'"', &[b'\\', escaped, ..]) => {
                let named = b"nrtba".iter().position(|&name| name == escaped);
                (named.map_or(escaped, |index| b"\n\r\t\x08\x07"[index]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [closing, rest @ ..]) if *closing == quote => return Some(rest),
            (_, &[byte, ..]) => (byte, 1),
            (_, []) => return None,
        };
        word.push(byte);
        text = &text[len..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn honours_quotes_and_escapes() {
        let words = split(br#" set  "a b\x41\n\"" 'it\'s\n' "" x"y z" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a bA\n\"", b"it's\\n", b"", b"xy z"]);
        assert_eq!(split(b"\"open"), None);
        assert_eq!(split(b"\"a\"b"), None);
    }

    #[test]
    fn joined_words_split_into_the_same_words() {
        let mut random = fastrand::Rng::with_seed(1);
        let bytes = b"ax41 \t\r\n\0\"'\\#\x0b\xff";
        for _ in 0..2000 {
            let mut word = || (0..random.usize(..6)).map(|_| bytes[random.usize(..bytes.len())]).collect();
            let words: [Vec<u8>; 3] = [word(), word(), word()];
            let line = join(&words);
            assert!(!line.contains(char::is_control));
            assert_eq!(split(line.as_bytes()).unwrap(), words);
        }
    }
}
