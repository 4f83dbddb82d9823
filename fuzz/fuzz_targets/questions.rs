//! Lines that an operator types, among subscribers: searches, the fields for `explain`, and control requests.
#![no_main]

use fairswitch_cli::protocol::Request;
use fairswitch_fuzz::{FuzzSwitch, build_multicast_frame, build_subscriber_plan};
use fairswitch_pipelines::{
    explain::{ConfigSource, PacketFields, explain_packet},
    stats::{ClassQuery, Statistics},
};
use fairswitch_units::Time;

const SUBSCRIBERS_CSV: &str = "name,site,ip,download,upload,download min\na,n,239.1.1.1,20,5,1\nb,n,239.0.0.0/8 ::/1,9,9,\nc,,10.0.0.1,1,1,";

libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut switch =
        FuzzSwitch::from_plan(build_subscriber_plan("csv = 'list.csv'", |_| SUBSCRIBERS_CSV.into()).unwrap());
    for line in text.lines() {
        switch.receive_frame(1, build_multicast_frame(false, 17, &[0; 100]));
        let mut query = ClassQuery::default();
        let mut fields = None;
        match serde_json::from_str(line) {
            Ok(Request::Find { query: given }) => query = given,
            Ok(Request::Explain { packet, .. }) => fields = Some(packet),
            Ok(request) => {
                if let Ok(change) = request.apply_to(&mut switch.plan, &mut Vec::new()) {
                    switch.apply_change(change);
                }
            }
            Err(_) => {
                query.search = Some(line.into());
                fields = PacketFields::parse(&line.split(' ').map(String::from).collect::<Vec<_>>()).ok();
            }
        }
        let plan = &switch.plan;
        let source = ConfigSource::new("f".into(), String::new());
        if let Some(answer) =
            fields.and_then(|fields| explain_packet(plan, "p", &fields, plan.config(), &source).ok())
        {
            assert!(answer.resolve_locations().to_string().contains("class"));
        }
        if let Ok(report) =
            Statistics::new(plan).query_classes(plan, &query, Time::ZERO, &[], &switch.read_counters())
        {
            assert!(report.to_string().starts_with("port"));
        }
    }
});
