//! Places. The expected numbers are those that Redis 7.4 gives.

use crate::harness::Server;

const CITIES: &str = "GEOADD c 2.3522 48.8566 paris -0.1276 51.5072 london 4.9041 52.3676 amsterdam => 3";

#[test]
fn places_have_the_scores_and_the_digits_of_redis() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.check(CITIES);
    client.check(
        r#"ZSCORE c paris => "3663832779122514"
           GEOPOS c paris absent => [["2.35219806432723999", "48.8565995303492997"], nil]
           GEOHASH c london absent => ["gcpvj0e54w0", nil]
           GEODIST c paris london => "343626.8434"
           GEODIST c paris amsterdam MI => "267.1795"
           GEODIST c paris absent => nil
           GEODIST c paris london yd => -ERR unsupported unit provided. please use M, KM, FT, MI
           GEOADD c 0 86 pole => -ERR invalid longitude,latitude pair 0.000000,86.000000
           GEOADD c NX XX 0 0 paris => -ERR syntax error
           GEOADD c NX CH 0 0 paris => 0
           GEOADD c XX CH 0 0 paris 0 0 absent => 1
           GEOPOS c paris => [["0.00000268220901489", "0.00000126736058093"]]"#,
    );
    assert!(server.resp3_client().run("GEOPOS c london").starts_with("[[-0.1276"));
}

#[test]
fn searches_sort_count_and_store() {
    let server = Server::start(&[]);
    let mut client = server.client();
    client.check(CITIES);
    client.check(
        r#"GEOSEARCH c FROMMEMBER paris BYRADIUS 400 km DESC WITHDIST => [["london", "343.6268"], ["paris", "0.0000"]]
           GEOSEARCH c FROMLONLAT 2 52 BYBOX 500 200 km ASC => ["london", "amsterdam"]
           GEORADIUS_RO c 4 52 1000 mi COUNT 1 WITHHASH => [["amsterdam", 3665667335078076]]
           GEORADIUSBYMEMBER c paris 0 m => ["paris"]
           GEORADIUSBYMEMBER c absent 1 m => -ERR could not decode requested zset member
           GEORADIUS c 4 52 inf m ANY => -ERR the ANY argument requires COUNT argument
           GEORADIUS_RO c 4 52 1 m STORE d => -ERR syntax error
           GEORADIUSBYMEMBER c london 350 km STORE d => 2
           GEODIST d london paris km => "343.6268"
           GEOSEARCHSTORE d c FROMMEMBER london BYRADIUS 1 m STOREDIST => 1
           ZRANGE d 0 -1 WITHSCORES => ["london", "0"]
           GEOSEARCHSTORE d absent FROMMEMBER london BYRADIUS 1 m => 0
           EXISTS d => 0"#,
    );
}

#[test]
fn a_large_set_is_searched_across_the_date_line() {
    let server = Server::start(&[]);
    let mut client = server.client();
    for longitude in -180..=180 {
        let places: String =
            (-3..=3).map(|latitude| format!(" {longitude} {latitude} {longitude},{latitude}")).collect();
        assert_eq!(client.run(&format!("GEOADD grid{places}")), "7");
    }
    client.check(
        r#"GEOSEARCH grid FROMLONLAT 179.9 0 BYBOX 300 10 km ASC => ["180,0", "-180,0", "179,0", "-179,0"]
           GEOSEARCH grid FROMLONLAT 10.1 1.2 BYRADIUS inf m COUNT 3 => ["10,1", "10,2", "11,1"]
           GEOSEARCHSTORE some grid FROMLONLAT 0 0 BYRADIUS 5000 km COUNT 200 ANY => 200
           GEOSEARCHSTORE grid grid FROMLONLAT 0 0 BYRADIUS 30000 km => 2527"#,
    );
}
