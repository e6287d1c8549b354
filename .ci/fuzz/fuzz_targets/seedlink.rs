//! Any bytes from a server give the same lines and frames however TCP divides them.
//!
//! The first input byte selects the protocol version and the number of reply lines. The second
//! selects the size of the chunks in which the rest is delivered.

#![no_main]

use aftermatch_seedlink::command::Version;
use aftermatch_seedlink::frame::{Frame, Framer};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [mode, chunk, stream @ ..] = input else {
        return;
    };
    let version = [Version::V3, Version::V4][usize::from(mode & 1)];
    let lines = usize::from(mode >> 1 & 15);
    let whole = read(version, lines, stream, usize::MAX);
    assert_eq!(read(version, lines, stream, usize::from(*chunk) + 1), whole);
});

fn read(
    version: Version,
    line_count: usize,
    stream: &[u8],
    chunk: usize,
) -> (Vec<String>, Vec<Frame>) {
    let (mut framer, mut lines, mut frames) = (Framer::default(), Vec::new(), Vec::new());
    'stream: for bytes in stream.chunks(chunk) {
        framer.push(bytes);
        while lines.len() < line_count {
            match framer.line() {
                Ok(Some(line)) => lines.push(line),
                Ok(None) => continue 'stream,
                Err(_) => break 'stream,
            }
        }
        while let Some(frame) = framer.frame(version).transpose() {
            let Ok(frame) = frame else { break 'stream };
            frames.push(frame);
            assert!(frames.len() <= stream.len());
        }
    }
    assert!(!lines.concat().contains(char::is_control));
    (lines, frames)
}
