//! A capture file, as `explain --capture` reads it.
#![no_main]

use fairswitch_cli::capture::CaptureReader;
use fairswitch_pipelines::explain::{Dissector, PacketFields};
use fairswitch_units::Time;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, data).unwrap();
    let Ok(mut reader) = CaptureReader::open(file.path()) else { return };
    let mut dissector = Dissector::new(&PacketFields::default()).unwrap();
    while let Ok(Some(record)) = reader.next_record() {
        dissector.dissect_frame(record.data, record.length, Time(record.timestamp));
    }
});
