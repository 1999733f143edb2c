//! Access to the packet and to what the kernel knows of it.

use core::arch::asm;
use core::mem::{MaybeUninit, offset_of};

use aya_ebpf::bindings::{__sk_buff, bpf_tcp_sock};
use aya_ebpf::helpers::generated::{
    bpf_skb_ecn_set_ce, bpf_skb_load_bytes, bpf_skb_pull_data, bpf_tcp_sock,
};
use aya_ebpf::programs::TcContext;
use rifo_common::packet::Frame;
use rifo_common::sign::Sign;

use crate::intrinsics::opaque;

/// The last word of the control block, which other programs are the least likely to use.
pub const LANE_WORD: usize = 4;

#[derive(Clone, Copy)]
pub struct Skb(*mut __sk_buff);

/// Reads a field of the context. The verifier allows only a load at a fixed offset from the
/// unmodified pointer, and the compiler would merge or narrow loads that it could see.
macro_rules! field {
    ($skb:expr, $name:ident) => {{
        let value: usize;
        // SAFETY: the pointer is the program's context, and the offset is that of a 32-bit field.
        unsafe {
            asm!(
                "{value} = *(u32 *)({skb} + {offset})",
                value = lateout(reg) value,
                skb = in(reg) $skb.0,
                offset = const offset_of!(__sk_buff, $name),
                options(pure, readonly, nostack),
            );
        }
        value
    }};
}

#[expect(clippy::cast_possible_truncation, reason = "the fields have 32 bits")]
impl Skb {
    #[inline(always)]
    pub fn new(ctx: &TcContext) -> Self {
        Self(ctx.skb.skb)
    }

    /// For an exported function, which must take the context as the kernel's own type.
    #[inline(always)]
    pub fn from_raw(context: *mut __sk_buff) -> Self {
        Self(context)
    }

    #[inline(always)]
    pub fn raw(self) -> *mut __sk_buff {
        self.0
    }

    #[inline(always)]
    pub fn address(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub fn mark(self) -> u32 {
        field!(self, mark) as u32
    }

    #[inline(always)]
    pub fn priority(self) -> u32 {
        field!(self, priority) as u32
    }

    #[inline(always)]
    pub fn control_word(self) -> u32 {
        field!(self, cb) as u32
    }

    /// Whether it is for this host, for many, or on its way out.
    #[inline(always)]
    pub fn packet_type(self) -> u32 {
        field!(self, pkt_type) as u32
    }

    /// Zero if nothing has needed it yet.
    #[inline(always)]
    pub fn hash(self) -> u32 {
        field!(self, hash) as u32
    }

    /// The number of the device that it is at.
    #[inline(always)]
    pub fn device(self) -> u32 {
        field!(self, ifindex) as u32
    }

    /// That of the device by which it came in, or 0 if this host has sent it.
    #[inline(always)]
    pub fn came_in_by(self) -> u32 {
        field!(self, ingress_ifindex) as u32
    }

    /// In a filter, chooses the minor number of a class.
    #[inline(always)]
    pub fn set_class(self, minor: u32) {
        // SAFETY: the pointer is the program's context, and a filter may write this field.
        unsafe { (&raw mut (*self.0).tc_classid).write_volatile(minor) }
    }

    /// What [`Self::set_sign`] left, unless another program has used the space.
    #[inline(always)]
    pub fn sign(self) -> Sign {
        // SAFETY: the pointer is the program's context.
        Sign(unsafe { (&raw const (*self.0).cb[LANE_WORD]).read_volatile() })
    }

    #[inline(always)]
    pub fn set_sign(self, Sign(sign): Sign) {
        // SAFETY: the pointer is the program's context, and a program may write its control block.
        unsafe {
            asm!(
                "*(u32 *)({skb} + {offset}) = {sign}",
                skb = in(reg) self.0,
                sign = in(reg) sign as usize,
                offset = const offset_of!(__sk_buff, cb) + 4 * LANE_WORD,
                options(nostack),
            );
        }
    }

    /// With the headers of an offloaded buffer once.
    #[inline(always)]
    pub fn length(self) -> u32 {
        field!(self, len) as u32
    }

    /// The payload of each segment, or 0 if the buffer is not offloaded.
    #[inline(always)]
    pub fn segment_size(self) -> u32 {
        field!(self, gso_size) as u32
    }

    /// At least the length of the longest packet that this buffer stands for, going out.
    #[inline(always)]
    pub fn largest_frame(self) -> u32 {
        let (payload, (packets, bytes)) = (self.segment_size(), self.size());
        // The bytes on the wire have the headers once more for each further segment.
        let repeated = (bytes as u32).wrapping_sub(self.length());
        match repeated.checked_div((packets as u32).wrapping_sub(1)) {
            Some(headers) => payload.wrapping_add(headers),
            None => self.length(),
        }
    }

    /// At least the packets that this buffer stands for. Unlike [`Self::size`], it works on ingress.
    #[inline(always)]
    pub fn segments(self) -> u32 {
        (self.length().checked_div(self.segment_size())).map_or(1, |whole| whole + 1)
    }

    /// The length as the qdisc will count it, with the headers of every segment.
    #[inline(always)]
    pub fn wire_length(self) -> u32 {
        field!(self, wire_len) as u32
    }

    /// The packets that this buffer will become, and their bytes.
    #[inline(always)]
    pub fn size(self) -> (u64, u64) {
        let (segment, bytes) = (field!(self, gso_size), field!(self, wire_len));
        let packets = if segment == 0 {
            1
        } else {
            match field!(self, gso_segs) {
                0 => rifo_segments(field!(self, len) as u32, bytes as u32, segment as u32),
                known => known as u64,
            }
        };
        (packets, bytes as u64)
    }

    /// The shortest round trip in milliseconds of the local TCP socket that sent this, or `u32::MAX`.
    #[inline(always)]
    pub fn round_trip(self) -> u32 {
        self.of_tcp(u32::MAX, |tcp| tcp.rtt_min / 1000)
    }

    /// The microseconds by which that socket's round trip is now longer, or 0.
    #[inline(always)]
    pub fn excess_round_trip(self) -> u32 {
        self.of_tcp(0, |tcp| (tcp.srtt_us >> 3).saturating_sub(tcp.rtt_min))
    }

    #[inline(always)]
    fn of_tcp(self, otherwise: u32, read: impl FnOnce(&bpf_tcp_sock) -> u32) -> u32 {
        // SAFETY: the pointer is the program's context, and the verifier checks each step.
        unsafe {
            let socket = (&raw const (*self.0).__bindgen_anon_2.sk).read_volatile();
            if socket.is_null() {
                return otherwise;
            }
            bpf_tcp_sock(socket).as_ref().map_or(otherwise, read)
        }
    }

    /// Sets CE if the packet is ECN-capable.
    #[inline(always)]
    pub fn mark_congestion(self) -> bool {
        let headers = (field!(self, len) as u32).min(64);
        // The helper also refuses a header that is paged, or shared as when a packet capture is
        // running. Pulling gives us one of our own.
        // SAFETY: the pointer is the program's context, and no `Head` is used afterwards.
        unsafe {
            bpf_skb_ecn_set_ce(self.0) != 0
                || bpf_skb_pull_data(self.0, headers) == 0 && bpf_skb_ecn_set_ce(self.0) != 0
        }
    }

    /// The part of the packet that can be read in place. It nearly always has all the headers.
    #[inline(always)]
    pub fn head(self) -> Head {
        Head {
            start: field!(self, data),
            end: field!(self, data_end),
        }
    }

    /// Reads from anywhere in the packet, at the price of a helper call.
    #[inline(always)]
    fn read<T: Copy>(self, offset: usize) -> Option<T> {
        let mut value = MaybeUninit::<T>::uninit();
        let size = size_of::<T>() as u32;
        // SAFETY: the helper fills `size` bytes if it succeeds, and `T` is an integer.
        unsafe {
            (bpf_skb_load_bytes(
                self.0.cast(),
                offset as u32,
                value.as_mut_ptr().cast(),
                size,
            ) == 0)
                .then(|| value.assume_init())
        }
    }
}

/// Exported, so that the verifier checks it once.
#[inline(never)]
#[unsafe(no_mangle)]
extern "C" fn rifo_segments(length: u32, wire_length: u32, segment: u32) -> u64 {
    rifo_common::queue::segments(length, wire_length, segment).into()
}

#[derive(Clone, Copy)]
pub struct Head {
    start: usize,
    end: usize,
}

impl Head {
    #[inline(always)]
    fn read<T: Copy>(self, offset: usize) -> Option<T> {
        // The verifier credits a bounds check only to the very register that was compared.
        let at = opaque(self.start + offset);
        // SAFETY: the bytes are inside the packet, `T` is an integer, and the verifier checks that
        // the machine can load it at any alignment.
        (at + size_of::<T>() <= self.end).then(|| unsafe { (at as *const T).read_volatile() })
    }
}

macro_rules! impl_frame {
    ($($reader:ty: $shallow:literal),*) => {$(
        impl Frame for $reader {
            const SHALLOW: bool = $shallow;

            #[inline(always)]
            fn be16(&self, offset: usize) -> Option<u16> {
                self.read(offset).map(u16::from_be)
            }

            #[inline(always)]
            fn be32(&self, offset: usize) -> Option<u32> {
                self.read(offset).map(u32::from_be)
            }

            #[inline(always)]
            fn be64(&self, offset: usize) -> Option<u64> {
                self.read(offset).map(u64::from_be)
            }
        }
    )*};
}

impl_frame!(Head: true, Skb: false);
