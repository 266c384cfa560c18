//! CLIENT TRACKING.

use crate::harness::{Server, eventually};

fn invalidation(key: &str) -> String {
    format!(r#"[["{key}"]]"#)
}

#[test]
fn a_reader_is_told_once_and_only_about_what_it_asked_to_track() {
    let server = Server::start(&[]);
    let (mut reader, mut writer) = (server.resp3_client(), server.client());
    reader.check("CLIENT TRACKING ON OPTIN NOLOOP => OK\nGET plain => nil");
    for key in ["own", "tracked", "last"] {
        reader.check(&format!("CLIENT CACHING YES => OK\nGET {key} => nil"));
    }
    reader.check("SET own 1 => OK");
    writer.check("MSET plain 1 tracked 1 own 2 => OK\nSET tracked 2 => OK\nSET last 1 => OK\nFLUSHALL => OK");
    assert_eq!([(); 3].map(|()| reader.receive()), [invalidation("tracked"), invalidation("last"), "[nil]".into()]);
}

#[test]
fn broadcasts_reach_a_resp2_subscriber_and_expiry_is_nobodys_own_write() {
    let server = Server::start(&[]);
    let (mut listener, mut client) = (server.client(), server.client());
    let id = listener.run("CLIENT ID");
    listener.run("SUBSCRIBE __redis__:invalidate");
    client.check(&format!(
        "CLIENT TRACKING ON BCAST PREFIX a: PREFIX a:b => -ERR Prefix 'a:' overlaps with another provided prefix 'a:b'...
         CLIENT TRACKING ON REDIRECT 999 => -ERR The client ID you want redirect to does not exist
         CLIENT TRACKING ON REDIRECT {id} BCAST PREFIX a: NOLOOP => OK
         CLIENT GETREDIR => {id}
         MSET a:own 1 b:other 1 => OK
         SET a:brief 1 PX 1 => OK"
    ));
    assert_eq!(listener.receive(), r#"["message", "__redis__:invalidate", ["a:brief"]]"#);
}

#[test]
fn the_table_is_bounded_and_is_freed_when_its_client_leaves() {
    let server = Server::start(&["--tracking-table-max-keys", "10"]);
    let (mut reader, mut observer) = (server.resp3_client(), server.client());
    reader.check("CLIENT TRACKING ON => OK");
    reader.run(&(0..25).fold("MGET".to_owned(), |line, n| format!("{line} {n}")));
    (0..15).for_each(|_| assert!(reader.receive().starts_with("[[\"")));
    assert_eq!(observer.info("tracking_total_keys"), 10);
    drop(reader);
    eventually("the table to be freed", || {
        observer.info("tracking_total_items") + observer.info("tracking_clients") == 0
    });
}
