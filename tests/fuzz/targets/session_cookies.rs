#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    checks::session_cookies(&String::from_utf8_lossy(input));
});
