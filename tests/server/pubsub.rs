//! Messages and keyspace notifications.

use crate::harness::{Server, eventually};

#[test]
fn channels_patterns_and_shard_channels_are_apart() {
    let server = Server::start(&[]);
    let (mut listener, mut publisher) = (server.client(), server.client());
    listener.check(
        r#"SUBSCRIBE news => ["subscribe", "news", 1]
           PSUBSCRIBE n* => ["psubscribe", "n*", 2]
           SSUBSCRIBE news => ["ssubscribe", "news", 1]
           GET key => -ERR Can't execute 'get'...
           PING => ["pong", ""]"#,
    );
    publisher
        .check("PUBLISH news a => 2\nSPUBLISH news b => 1\nPUBLISH other c => 0\nPUBSUB NUMSUB news => [\"news\", 1]");
    assert_eq!(listener.receive(), r#"["message", "news", "a"]"#);
    assert_eq!(listener.receive(), r#"["pmessage", "n*", "news", "a"]"#);
    assert_eq!(listener.receive(), r#"["smessage", "news", "b"]"#);
    drop(listener);
    eventually("the subscriptions to end", || publisher.run("PUBLISH news a") == "0");
}

#[test]
fn a_message_to_oneself_follows_the_reply() {
    let server = Server::start(&[]);
    let mut raw = server.raw();
    raw.send("HELLO 3\r\nSUBSCRIBE c\r\nMULTI\r\nPUBLISH c m\r\nPING\r\nEXEC\r\nQUIT\r\n");
    assert!(raw.rest().ends_with("*2\r\n:1\r\n+PONG\r\n>3\r\n$7\r\nmessage\r\n$1\r\nc\r\n$1\r\nm\r\n+OK\r\n"));
}

#[test]
fn only_what_has_happened_is_notified() {
    let server = Server::start(&["--notify-keyspace-events", "KA"]);
    let (mut listener, mut client) = (server.client(), server.client());
    listener.run("SUBSCRIBE __keyspace@0__:key");
    assert!(client.call(&["MSET", "key", "1", &"k".repeat(40_000), "2"]).starts_with("-ERR"));
    client.check("INCR key => 1\nSETNX key 2 => 0\nSET key 3 PX 1 => OK");
    for event in ["incrby", "set", "expire", "expired"] {
        assert_eq!(listener.receive(), format!(r#"["message", "__keyspace@0__:key", "{event}"]"#));
    }
}

#[test]
fn a_subscriber_that_does_not_read_is_closed() {
    let server = Server::start(&["--client-output-buffer-limit", "pubsub", "1mb", "0", "0"]);
    let (mut listener, mut publisher, message) = (server.client(), server.client(), "m".repeat(100_000));
    listener.run("SUBSCRIBE channel");
    eventually("the limit", || publisher.call(&["PUBLISH", "channel", &message]) == "0");
    assert_eq!(publisher.info("client_output_buffer_limit_disconnections"), 1);
}
