//! Whatever a request's parameters are, it is answered or refused as the client's fault.

use aftermatch_core::testing::seeded;
use aftermatch_core::{Event, Time};
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::TestRunner;

use super::Server;

const OURS: &str =
    "from to min_latitude max_longitude min_magnitude template status verdict limit cursor state";
const FDSN: &str = "start endtime minlat maxlon lat maxradius mindepth minmag orderby limit offset \
                    eventid eventtype updatedafter includearrivals format nodata";
const VALUE: &str = "-?[0-9]{1,20}(\\.[0-9]|e[0-9]{1,3})?|NaN|inf|true|text|final|[0-9]{4}-01-01|\
                     ([a-z0-9_,.~-]|%[0-9A-F]{2}){0,10}";

#[test]
fn no_query_or_name_is_the_servers_error() {
    let mut server = Server::start();
    server.commit([Event::example("one", Time::now())]);
    let query = |route: &'static str, names: &'static str| {
        let pair = (select(names.split_whitespace().collect::<Vec<_>>()), VALUE);
        let pairs = prop::collection::vec(
            pair.prop_map(|(name, value)| format!("{name}={value}")),
            1..3,
        );
        pairs.prop_map(move |pairs| format!("{route}?{}", pairs.join("&")))
    };
    let paths = prop_oneof![
        query("/api/v1/events", OURS),
        query("/api/v1/templates", OURS),
        query("/fdsnws/event/1/query", FDSN),
        VALUE.prop_map(|size| format!("/feeds/summary/{size}_day.geojson")),
        VALUE.prop_map(|id| format!("/api/v1/events/{id}")),
    ];
    let check = |path: String| {
        let status = server.get(&path).status().as_u16();
        prop_assert!([200, 204, 400, 404, 413].contains(&status), "{status}");
        Ok(())
    };
    TestRunner::new(seeded(400)).run(&paths, check).unwrap();
}
