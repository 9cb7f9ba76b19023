// SPDX-License-Identifier: GPL-2.0
/* /dev/impostor is no watchdog, and yet accepts every ioctl. */
#include <linux/fs.h>
#include <linux/miscdevice.h>
#include <linux/module.h>

static long impostor_ioctl(struct file *file, unsigned int cmd, unsigned long arg)
{
	return 0;
}

static const struct file_operations impostor_fops = {
	.owner = THIS_MODULE,
	.unlocked_ioctl = impostor_ioctl,
};

static struct miscdevice impostor = {
	.minor = MISC_DYNAMIC_MINOR,
	.name = "impostor",
	.fops = &impostor_fops,
};
module_misc_device(impostor);

MODULE_DESCRIPTION("A device that is no watchdog, to test klease");
MODULE_LICENSE("GPL");
