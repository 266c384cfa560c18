use super::format::{CHECKSUM, kind};
use super::write::listpack::Listpack;
use super::*;
use crate::keyspace::list::End;
use crate::keyspace::stream::{Delivery, Id, Stream};
use crate::keyspace::testing::{Fixture, key};
use crate::keyspace::{Deadline, Intent, Keyspace};

const FAR: u64 = 9_999_999_999_999;

fn string(bytes: &[u8]) -> Vec<u8> {
    [&[0x80][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn ziplist(elements: &[&[u8]]) -> Vec<u8> {
    let mut body = Vec::new();
    let mut last = 0;
    for element in elements {
        let start = body.len();
        body.extend(if last < 254 { vec![last as u8] } else { [&[254][..], &(last as u32).to_le_bytes()].concat() });
        body.extend_from_slice(element);
        last = body.len() - start;
    }
    let [size, tail] = [body.len() + 11, body.len() + 10 - last].map(|number| (number as u32).to_le_bytes());
    string(&[&size[..], &tail, &(elements.len() as u16).to_le_bytes(), &body, &[0xff]].concat())
}

/// Words that are integers are stored as such.
fn listpack(words: &str) -> Vec<u8> {
    let mut list = Listpack::default();
    for word in words.split_whitespace() {
        match word.parse() {
            Ok(number) => list.number(number),
            Err(_) => list.text(word.as_bytes()),
        }
    }
    string(&list.finish_with(Listpack::default()))
}

fn value(code: u8, pieces: &[&[u8]]) -> Vec<u8> {
    [&[code][..], &pieces.concat()].concat()
}

fn dump(keys: &mut Keyspace, name: &str) -> Option<Vec<u8>> {
    let found = keys.lookup(key(name)).unwrap()?;
    let mut output = Vec::new();
    let value = Value::open(keys, key(name), found).unwrap()?;
    payload::dump(keys, &value, true, &mut output).unwrap();
    Some(payload::contents(&output).unwrap().to_vec())
}

/// What the value is once it has been restored and dumped. The keyspace is left as it was.
fn restored(keys: &mut Keyspace, contents: &[u8]) -> Result<Option<Vec<u8>>> {
    keys.begin(Intent::Grow);
    let result = payload::restore(keys, key("k"), contents, Deadline::NEVER, 1 << 20).map(|()| dump(keys, "k"));
    keys.roll_back();
    result
}

/// A stream of 5-1 and 5-3, from which 5-2 has been deleted.
fn stream(code: u8, counters: &[u8], groups: &[&[u8]]) -> Vec<u8> {
    let node = listpack("2 1 1 f 0  2 0 0 a 4  3 0 1 b 4  0 0 2 1 g c 6");
    value(code, &[&[1], &string(&Id { ms: 5, seq: 1 }.to_name()), &node, &[2, 5, 3], counters, &groups.concat()])
}

/// Values in every encoding, each with the same in the form that is written here.
fn encodings() -> Vec<(Vec<u8>, Vec<u8>)> {
    let long = [&[0x41, 0x2c][..], &[b'x'; 300]].concat();
    let numbers: [&[u8]; 9] = [
        b"\x01a",
        &long,
        b"\xf1",
        b"\xfd",
        b"\xfe\x80",
        b"\xc0\x00\x80",
        b"\xf0\x00\x00\x80",
        b"\xd0\xff\xff\xff\x7f",
        b"\xe0\x00\x00\x00\x00\x00\x00\x00\x80",
    ];
    let words = format!("a {} 0 12 -128 -32768 -8388608 2147483647 -9223372036854775808", "x".repeat(300));
    let plain = |code, count: usize, words: &str| {
        value(code, &[&[count as u8], &words.split(' ').flat_map(|word| string(word.as_bytes())).collect::<Vec<_>>()])
    };
    let list = plain(kind::LIST, 9, &words);
    let hash = plain(kind::HASH, 2, "a 1 b c");
    let set = plain(kind::SET, 2, "-2 7");
    let scores = value(kind::ZSET, &[b"\x02\x01a", &1.5f64.to_le_bytes(), b"\x01b", &f64::INFINITY.to_le_bytes()]);
    let timed = value(kind::TIMED_HASH, &[&FAR.to_le_bytes(), b"\x02\x01\x01a\x011\x00\x01b\x01c"]);
    let id = Id { ms: 5, seq: 3 }.to_name();
    let time = FAR.to_le_bytes();
    let group = |read: &[u8], active: &[u8]| {
        [b"\x01\x01g\x05\x03", read, b"\x01", &id, &time, b"\x07\x01\x01c", &time, active, b"\x01", &id].concat()
    };
    let grouped = stream(kind::STREAM_2, &[5, 1, 0, 0, 2], &[&group(&[2], &[])]);
    vec![
        (b"\x00\xc3\x08\x0d\x01ab\xe0\x01\x01\x00c".to_vec(), value(kind::STRING, &[&string(b"ababababababc")])),
        (b"\x00\xc1\xfe\xff".to_vec(), b"\x00\x02-2".to_vec()),
        (value(kind::LIST_ZIPLIST, &[&ziplist(&numbers)]), list.clone()),
        (
            value(kind::LIST_ZIPLISTS, &[&[3], &ziplist(&numbers[..2]), &ziplist(&[]), &ziplist(&numbers[2..])]),
            list.clone(),
        ),
        (value(kind::LIST_LISTPACKS, &[b"\x02\x01\x01a\x02", &listpack(&words[2..])]), list),
        (value(kind::SET_INTSET, &[&string(b"\x02\0\0\0\x02\0\0\0\xfe\xff\x07\0")]), set.clone()),
        (value(kind::SET_LISTPACK, &[&listpack("7 -2")]), set),
        (value(kind::ZSET_TEXT, &[b"\x02\x01a\x031.5\x01b\xfe"]), scores.clone()),
        (value(kind::ZSET_ZIPLIST, &[&ziplist(&[b"\x01a", b"\x031.5", b"\x01b", b"\x03inf"])]), scores.clone()),
        (value(kind::ZSET_LISTPACK, &[&listpack("a 1.5 b inf")]), scores),
        (value(kind::HASH_ZIPMAP, &[&string(b"\x02\x01a\x01\x021..\xfe\x01\0\0\0b\x01\x00c\xff")]), hash.clone()),
        (value(kind::HASH_ZIPLIST, &[&ziplist(&[b"\x01a", b"\xf2", b"\x01b", b"\x01c"])]), hash.clone()),
        (value(kind::HASH_LISTPACK, &[&listpack("a 1 b c")]), hash),
        (value(kind::TIMED_HASH_LISTPACK, &[&time, &listpack(&format!("gone 1 5 a 1 {FAR} b c 0"))]), timed.clone()),
        (value(kind::EARLY_TIMED_HASH_LISTPACK, &[&listpack(&format!("a 1 {FAR} b c 0"))]), timed.clone()),
        (value(kind::EARLY_TIMED_HASH, &[b"\x02\x81", &FAR.to_be_bytes(), b"\x01a\x011\x00\x01b\x01c"]), timed),
        (stream(kind::STREAM_1, &[], &[&group(&[], &[])]), grouped.clone()),
        (stream(kind::STREAM_3, &[5, 1, 0, 0, 2], &[&group(&[2], &time)]), grouped),
    ]
}

#[test]
fn every_encoding_gives_the_same_value_as_the_plain_one() {
    let mut fixture = Fixture::new();
    for (encoded, plain) in encodings() {
        let expected = restored(fixture.keys(), &plain).unwrap().unwrap();
        assert_eq!((expected[0], restored(fixture.keys(), &encoded).unwrap()), (plain[0], Some(expected.clone())));
    }
    fixture.assert_nothing_is_left();
}

#[test]
fn values_that_break_their_types_rules_are_refused() {
    let mut fixture = Fixture::new();
    let id = Id { ms: 5, seq: 1 }.to_name();
    let entries = |words, len| value(kind::STREAM_1, &[&[1], &string(&id), &listpack(words), &[len, 5, 9, 0]]);
    let pending = [&id[..], &[0; 8], &[1]].concat();
    let cases = [
        (value(kind::SET, &[b"\x02\x01a\x01a"]), "member twice"),
        (value(kind::HASH_LISTPACK, &[&listpack("a 1 a 2")]), "field twice"),
        (value(kind::HASH_LISTPACK, &[&listpack("a 1 b")]), "missing"),
        (value(kind::ZSET_LISTPACK, &[&listpack("a 1 a 2")]), "member twice"),
        (value(kind::ZSET, &[b"\x01\x01a", &f64::NAN.to_le_bytes()]), "not a number"),
        (value(kind::LIST, &[&[0]]), "no elements"),
        (value(kind::LIST, &[&[0x81], &[0xff; 8]]), "ends too early"),
        (value(kind::STRING, &[&[0x81], &[0x7f; 8]]), "over the limit"),
        (value(kind::TIMED_HASH, &[&[0xff; 8], b"\x01\x05\x01a\x01b"]), "out of range"),
        (entries("2 0 1 f 0  2 0 1 a 4  2 0 1 b 4", 2), "out of order"),
        (entries("1 0 1 f 0  2 0 20 a 4", 1), "last id is below"),
        (entries("1 0 0 0  2 0 0 3", 1), "no fields"),
        (stream(kind::STREAM_1, &[], &[b"\x01\x01g\x00\x00\x01", &pending, b"\x00"]), "has no consumer"),
        (stream(kind::STREAM_1, &[], &[b"\x01\x01g\x00\x00\x00\x01\x01c", &[0; 8], b"\x01", &id]), "not pending"),
        (stream(kind::STREAM_1, &[], &[b"\x02\x01g\x00\x00\x00\x00\x01g\x00\x00\x00\x00"]), "group twice"),
        (value(kind::MODULE, &[b"\x81\x45\xe2\x52\x38\xdf\x91\x2c\x03"]), "\"ReJSON-RL\""),
    ];
    for (contents, cause) in cases {
        let error = restored(fixture.keys(), &contents).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}, not {cause}");
    }
}

#[test]
fn a_mutated_payload_gives_an_error_or_a_value_that_round_trips() {
    let mut fixture = Fixture::new();
    let mut random = fastrand::Rng::with_seed(9);
    let seeds: Vec<_> = encodings().into_iter().flat_map(|(encoded, plain)| [encoded, plain]).collect();
    let mut accepted = 0;
    for _ in 0..30_000 {
        let mut contents = seeds[random.usize(..seeds.len())].clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..contents.len());
            match random.u8(..8) {
                0 => contents.insert(at, random.u8(..)),
                1 if at > 0 => _ = contents.remove(at),
                2 => {
                    for byte in contents[at..].iter_mut().take(8) {
                        *byte = 0xff;
                    }
                }
                3 | 4 => contents[at] = contents[at].wrapping_add_signed(random.i8(-2..=2)),
                5 => contents[at] = [0, 0x7f, 0x80, 0x81, 0xc3, 0xf4, 0xfe][random.usize(..7)],
                _ => contents[at] = random.u8(..),
            }
        }
        match restored(fixture.keys(), &contents) {
            Ok(Some(value)) => {
                assert_eq!(restored(fixture.keys(), &value).unwrap(), Some(value));
                accepted += 1;
            }
            Ok(None) | Err(Error::Damaged(_) | Error::Refused(_)) => {}
            Err(error) => panic!("{error}: {}", contents.escape_ascii()),
        }
    }
    assert!(accepted > 1000);
    fixture.assert_nothing_is_left();
}

/// Gives each type a value of `count` elements.
fn fill(keys: &mut Keyspace, count: u64) -> crate::keyspace::Result<()> {
    let mut noise = vec![0; count as usize * 100];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    keys.set_string(key("noise"), None, &noise, Deadline(FAR))?;
    for byte in &mut noise {
        *byte &= 3;
    }
    keys.set_string(key("text"), None, &noise, Deadline::NEVER)?;
    let mut list = crate::keyspace::list::List::new(key("list"), None);
    let mut set = keys.set_or_empty(key("set"))?;
    let mut hash = keys.hash_or_empty(key("hash"))?;
    let mut scores = keys.sorted_set_or_empty(key("zset"))?;
    let mut stream = Stream::new(key("stream"));
    let mut group = stream.create_group(keys, b"group")?;
    let consumers = [group.create_consumer(keys, b"a")?, group.create_consumer(keys, b"b")?];
    for n in 1..=count {
        let text = format!("element {n}").into_bytes();
        let id = Id { ms: n * n * n, seq: n % 3 };
        list.push(keys, End::Right, &text)?;
        set.add(keys, &[&text])?;
        hash.insert(keys, &text, b"value", if n % 2 == 0 { Deadline(FAR + n) } else { Deadline::NEVER })?;
        scores.update(keys, &text, |_| Some((n % 97) as f64))?;
        stream.append(keys, id, &[&text[..8 + n as usize % 2], &text])?;
        group.assign(keys, id, Delivery { consumer: consumers[n as usize % 2], time: n, count: n })?;
    }
    list.save(keys, "")?;
    set.save(keys, "")?;
    hash.save(keys, Some(""))?;
    scores.save(keys, "")?;
    group.save(keys)?;
    stream.save(keys)
}

fn export(fixture: &mut Fixture, aux: &[(&str, &str)]) -> Vec<u8> {
    let mut file = Vec::new();
    Export { compresses: true, aux, ..Export::default() }
        .write(&mut fixture.keys().snapshot(), &mut file, &mut |_, _| Ok(()))
        .unwrap();
    file
}

#[test]
fn values_that_take_many_batches_come_back_and_nothing_past_the_end_is_read() {
    let mut from = Fixture::new();
    let mut to = Fixture::new();
    from.run(|keys| fill(keys, 25_000));
    let file = [export(&mut from, &[("repl-offset", "17")]), b"next".to_vec()].concat();
    let mut input = &file[..];
    let loaded = load(&mut input, to.keys(), Expired::Drop).unwrap();
    assert_eq!((input, loaded.aux.last()), (&b"next"[..], Some(&(b"repl-offset".to_vec(), b"17".to_vec()))));
    to.reopen();
    for name in ["noise", "text", "list", "set", "hash", "zset", "stream"] {
        assert!(dump(from.keys(), name).unwrap() == dump(to.keys(), name).unwrap(), "{name}");
    }
    assert_eq!(to.keys().size(crate::keyspace::Db(0)), (7, 1));
}

#[test]
fn a_stream_has_the_entries_that_are_there_whatever_length_it_states() {
    let mut fixture = Fixture::new();
    let id = Id { ms: 5, seq: 1 }.to_name();
    let node = listpack("1 0 1 f 0  2 0 0 a 4");
    let mut stating =
        |len| restored(fixture.keys(), &value(kind::STREAM_1, &[&[1], &string(&id), &node, &[len, 5, 9, 0]])).unwrap();
    assert!(stating(1).is_some() && stating(3) == stating(1) && stating(0) == stating(1));
}

#[test]
fn keepalives_are_written_while_a_value_is_measured() {
    for name in ["stream", "text"] {
        let mut from = Fixture::new();
        from.run(|keys| fill(keys, 25_000));
        for other in
            ["noise", "text", "list", "set", "hash", "zset", "stream"].into_iter().filter(|other| *other != name)
        {
            from.run(|keys| keys.delete(key(other)));
        }
        // The first step of the first pass is slow.
        let mut pause = std::time::Duration::from_millis(500);
        let mut watch = |_, _| {
            std::thread::sleep(std::mem::take(&mut pause));
            Ok(())
        };
        let mut file = Vec::new();
        let export = Export { compresses: true, has_keepalives: true, ..Export::default() };
        export.write(&mut from.keys().snapshot(), &mut file, &mut watch).unwrap();
        let [keepalive, value] = ["keepalive", name].map(|text| memchr::memmem::find(&file, text.as_bytes()).unwrap());
        assert!(keepalive < value, "{name}");
        let mut to = Fixture::new();
        load(&mut &file[..], to.keys(), Expired::Drop).unwrap();
        assert!(dump(from.keys(), name) == dump(to.keys(), name), "{name}");
    }
}

#[test]
fn a_file_that_is_cut_or_changed_anywhere_is_refused_with_an_offset() {
    let mut from = Fixture::new();
    let mut to = Fixture::new();
    from.run(|keys| fill(keys, 2));
    let file = export(&mut from, &[]);
    for at in 0..file.len() {
        let mut changed = file.clone();
        changed[at] ^= 0x10;
        for mut input in [&file[..at], &changed] {
            let error = load(&mut input, to.keys(), Expired::Drop).unwrap_err().to_string();
            assert!(error.starts_with("at offset "), "{error}");
            to.keys().roll_back();
            to.run(Keyspace::flush_all);
        }
    }
}

#[test]
fn what_has_expired_is_dropped_or_kept_as_asked() {
    let hash = value(kind::TIMED_HASH_LISTPACK, &[b"\x01h", &[0; 8], &listpack("gone 1 5")]);
    let mut file =
        [b"REDIS0012\xf4\x01\x02\x03\xfd\x05\0\0\0\xf8\x07\xf9\x01\x00\x01s\x01v", &hash[..], b"\xff"].concat();
    file.extend(CHECKSUM.checksum(&file).to_le_bytes());
    for (expired, count) in [(Expired::Drop, 0), (Expired::Keep, 2)] {
        let mut fixture = Fixture::new();
        let loaded = load(&mut &file[..], fixture.keys(), expired).unwrap();
        assert_eq!((fixture.keys().key_count(), loaded.expired_keys), (count, 1 - count / 2));
    }
}

#[test]
fn the_version_is_the_oldest_that_holds_the_data() {
    let mut fixture = Fixture::new();
    assert!(export(&mut fixture, &[]).starts_with(b"REDIS0008"));
    fixture.run(|keys| Stream::new(key("empty")).save(keys));
    assert!(export(&mut fixture, &[]).starts_with(b"REDIS0010"));
    fixture.run(|keys| fill(keys, 2));
    assert!(export(&mut fixture, &[]).starts_with(b"REDIS0012"));
}

#[test]
fn libraries_of_every_length_come_back_and_damage_is_refused() {
    let sources = [0, 63, 64, 16_383, 16_384].map(|len| vec![b'x'; len]);
    let mut dumped = payload::dump_libraries(sources.iter().map(Vec::as_slice));
    assert_eq!(payload::read_libraries(&dumped, usize::MAX).unwrap(), sources);
    assert!(payload::read_libraries(&dumped, 20_000).is_err());
    dumped[70] ^= 1;
    assert!(payload::read_libraries(&dumped, usize::MAX).is_err());
}
