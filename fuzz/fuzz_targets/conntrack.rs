#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    ripwire_fuzz::conntrack::run(data);
});
