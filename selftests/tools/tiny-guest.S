// SPDX-License-Identifier: GPL-2.0
/*
 * The boot sector of a nested guest. A few times a second, it appends the record
 * "FIRST NUMBER nested" to its second disk, as scribe.c does, and broadcasts the record from an
 * NE2000 in PCI slot 3. FIRST is one more than the number of records that the disk had at the boot.
 * The guest carries on after a disk error, and powers off at the ACPI power button.
 */
#define SECTOR 0x8000
#define TICKS 4
#define DISK_READ 0x42
#define DISK_WRITE 0x43
#define NIC_BAR 0x80001810
#define NIC_PAGE 0x40
#define FRAME_SIZE 60
#define PM_STATUS 0x600
#define PM_ENABLE 0x602
#define PM_CONTROL 0x604
#define POWER_BUTTON 0x100
#define POWER_OFF 0x2000

.macro	nic_write register, value
	lea	\register(%bp), %dx
	mov	$\value, %al
	out	%al, %dx
.endm

	.code16
	.globl	_start
_start:
	xor	%ax, %ax
	mov	%ax, %ds
	mov	%ax, %es
	cld
	sti
	mov	$PM_ENABLE, %dx
	mov	$POWER_BUTTON, %ax
	out	%ax, %dx

	/* %bp is the first port of the NE2000. */
	mov	$0xcf8, %dx
	mov	$NIC_BAR, %eax
	out	%eax, %dx
	mov	$0xcfc, %dx
	in	%dx, %eax
	and	$~3, %ax
	mov	%ax, %bp

find_end:
	mov	$first_end, %bx
	call	count
	call	is_used
	jz	next_record
	incl	slot
	jmp	find_end

skip:
	incl	slot
next_record:
	call	is_used
	jnz	skip
	mov	$record, %si
	mov	$SECTOR, %di
	mov	$record_end - record, %cx
	rep movsb
	mov	$DISK_WRITE, %ah
	call	disk
	call	broadcast
	mov	$number_end, %bx
	call	count

	mov	$TICKS, %cx
1:	hlt
	loop	1b
	mov	$PM_STATUS, %dx
	in	%dx, %ax
	test	$POWER_BUTTON, %ax
	jz	next_record

	/* The last frame shows that the shutdown was orderly. */
	movb	$'!', record_end
	call	broadcast
	mov	$PM_CONTROL, %dx
	mov	$POWER_OFF, %ax
	out	%ax, %dx
1:	hlt
	jmp	1b

/* Adds one to the decimal number that ends before %bx. */
count:
	dec	%bx
	incb	(%bx)
	cmpb	$'9', (%bx)
	jbe	1f
	movb	$'0', (%bx)
	jmp	count
1:	ret

/* Sets the zero flag if the slot is free, or cannot be read. */
is_used:
	movb	$0, SECTOR
	mov	$DISK_READ, %ah
	call	disk
	cmpb	$0, SECTOR
	ret

disk:
	movw	$1, sectors
	mov	$0, %al
	mov	$0x81, %dl
	mov	$request, %si
	int	$0x13
	ret

broadcast:
	nic_write 0x0e, 0x48		/* transfer bytes */
	nic_write 0x08, 0		/* to this address */
	nic_write 0x09, NIC_PAGE
	nic_write 0x0a, FRAME_SIZE	/* this many */
	nic_write 0x0b, 0
	nic_write 0x00, 0x12		/* begin the transfer */
	lea	0x10(%bp), %dx
	mov	$frame, %si
	mov	$FRAME_SIZE, %cx
	rep outsb
	nic_write 0x04, NIC_PAGE	/* send from this address */
	nic_write 0x05, FRAME_SIZE	/* this many */
	nic_write 0x06, 0
	nic_write 0x00, 0x26		/* send */
	ret

request:
	.byte	16, 0
sectors:
	.word	1, SECTOR, 0
slot:
	.quad	0

frame:
	.byte	0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 2, 0, 0, 0, 1, 0, 0x88, 0xb5
record:
	.ascii	"000000"
first_end:
	.ascii	" 000000"
number_end:
	.ascii	" nested\n"
record_end:

	.org	510
	.word	0xaa55
