#pragma once

#include "gateway/analysis/image.h"
