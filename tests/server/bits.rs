//! Bitmaps, bit fields, HyperLogLogs, and what OBJECT and MEMORY say.

use crate::harness::Server;

#[test]
fn bitmaps_and_fields() {
    Server::start(&[]).client().check(
        r#"SETBIT b 4294967295 1 => 0
           SETBIT b 4294967296 1 => -ERR bit offset is not an integer or out of range
           BITPOS b 1 => 4294967295
           BITCOUNT b -9 -1 BIT => 1
           BITFIELD f SET u8 #1 255 OVERFLOW FAIL INCRBY u8 8 1 OVERFLOW SAT INCRBY i8 8 -200 GET u4 8 => [0, nil, -128, 8]
           BITFIELD_RO f SET u8 0 1 => -ERR BITFIELD_RO only supports the GET subcommand
           MSET x ab y A => OK
           BITOP XOR z x y => 2
           GET z => " b"
           BITOP AND z absent => 0
           EXISTS z => 0"#,
    );
}

#[test]
fn sketches_count_and_merge() {
    Server::start(&[]).client().check(
        "PFADD a 1 2 3 => 1
         PFADD a 3 => 0
         PFADD b 3 4 => 1
         PFCOUNT a b absent => 4
         PFMERGE c a b => OK
         PFCOUNT c => 4
         SET text hello => OK
         PFCOUNT text => -WRONGTYPE Key is not a valid HyperLogLog string value.",
    );
}

#[test]
fn sizes_are_near_the_truth() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.call(&["SET", "large", &"x".repeat(8_000_000)]);
    for command in ["MEMORY USAGE large", "MEMORY USAGE large SAMPLES 0"] {
        assert!((6_000_000..10_000_000).contains(&client.run(command).parse().unwrap()), "{command}");
    }
    client.check(
        "MEMORY USAGE absent => nil\nOBJECT ENCODING large => \"raw\"\nINCR n => 1\nOBJECT ENCODING n => \"int\"",
    );
}
