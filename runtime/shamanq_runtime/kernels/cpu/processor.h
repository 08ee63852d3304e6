/* Which kernels this processor runs. */
#ifndef SQ_PROCESSOR_H
#define SQ_PROCESSOR_H

#include "kernels.h"

/* Best first; NULL past the last. */
const kernels *supported_kernels(int index);

#endif
