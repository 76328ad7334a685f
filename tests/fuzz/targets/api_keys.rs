#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    checks::api_keys(&String::from_utf8_lossy(input));
});
