//! Due-date tags from a trusted neighbour, and frames that look like them from a host.
#![no_main]

const CONFIG: &str = "
    [[port]]
    name = 'neighbour'
    forward_to = 'neighbour'
    due_date_tag = true
    rate = '5Mbit'
    buffer = 64
    scheduler = 'dmgfq'
    class = [{ name = 'x', match.ethertype = '0-30000', min_rate = '1Mbit', delay = '20ms', jitter = '10ms' }]
    [[port]]
    name = 'host'
    forward_to = 'neighbour'
    buffer = 1";

fairswitch_fuzz::frames_target!(CONFIG, |rest| [&[2; 12][..], &[0x88, 0xb5], rest].concat());
