//! Checks that arbitrary bytes are either rejected, or give a valid sample rate and no more samples
//! than they contain.

#![no_main]

use std::io::Cursor;

use aftermatch_core::Time;
use aftermatch_formats::waveform::sac::Trace;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(trace) = Trace::parse(&mut Cursor::new(bytes)) else {
        return;
    };
    let all = Trace::offset_of(0)..Trace::offset_of(trace.sample_count);
    let middle = trace.time_at(all.start.midpoint(all.end));
    for (from, to) in [(Time::MIN, middle), (middle, Time::MAX)] {
        let part = trace.narrow(all.clone(), from, to);
        let segment = trace.decode(part.start, &bytes[part.start as usize..part.end as usize]);
        assert!(segment.rate_hz.is_finite() && segment.rate_hz > 0.0);
        assert!(segment.samples.len() as u64 <= trace.sample_count);
        assert!(segment.start <= segment.end());
    }
});
